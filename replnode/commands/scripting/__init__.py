"""This package runs the scripts of EVAL and the functions of FCALL, on Lua 5.1.

| part | its job |
| --- | --- |
| `scripts`, `functions` | the commands |
| `cache` | the scripts that EVALSHA can name |
| `libraries` | compiles what `keyspace.libraries` holds |
| `runner` | one run: what it may call, BUSY and KILL |
| `interpreter`, `conversions` | the boundary between Python and Lua |
| `debugger` | a session of SCRIPT DEBUG SYNC |
| `source` | shebang lines and flags |
| `lua/` | the sandbox and its libraries, in Lua |

Scripts replicate by their effects: each command goes through the executor's nested call, and the
journal wraps the lot in MULTI and EXEC. No interpreter exists until a script needs one.
"""

from replnode.commands.scripting.cache import ScriptCache
from replnode.commands.scripting.functions import FunctionCommands
from replnode.commands.scripting.libraries import Libraries
from replnode.commands.scripting.runner import Runner
from replnode.commands.scripting.scripts import ScriptCommands
from replnode.engine.core import Engine
from replnode.engine.session import Kind


class Scripting:
    def __init__(self, engine: Engine) -> None:
        runner = Runner(engine.executor, engine.events, engine.open_session(Kind.SCRIPT))
        self._cache = ScriptCache(runner.new_interpreter(for_functions=False), engine.config)
        scripts = ScriptCommands(self._cache, runner)
        self._libraries = Libraries(engine.keyspace, runner)
        functions = FunctionCommands(self._libraries, runner)
        for owner in (runner, scripts, functions):
            engine.table.register(owner)

    def memory(self) -> dict[str, int]:
        """The scripting fields of INFO memory."""
        cache, libraries = self._cache, self._libraries.current()
        eval_bytes = cache.interpreter.used_bytes()
        function_bytes = self._libraries.interpreter.used_bytes()
        library_bytes = sum(len(library.source) for library in libraries.values())
        return {
            "used_memory_lua": eval_bytes,
            "used_memory_vm_eval": eval_bytes,
            "used_memory_scripts_eval": cache.source_bytes,
            "number_of_cached_scripts": len(cache.scripts),
            "number_of_functions": sum(len(library.functions) for library in libraries.values()),
            "number_of_libraries": len(libraries),
            "used_memory_vm_functions": function_bytes,
            "used_memory_vm_total": eval_bytes + function_bytes,
            "used_memory_functions": library_bytes,
            "used_memory_scripts": cache.source_bytes + library_bytes,
        }
