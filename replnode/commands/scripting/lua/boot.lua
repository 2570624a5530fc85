-- Loads the modules of this folder. Each is called with `use`, the host and its own source name.
-- They run with Lua's real globals, which scripts never see.
local host, sources, OWN_SOURCE = ...
local modules = {}

local function use(name)
  if not modules[name] then
    modules[name] = assert(loadstring(sources[name], OWN_SOURCE))(use, host, OWN_SOURCE)
  end
  return modules[name]
end

host.clock = os.clock

-- Nothing here needs these, so even a leak of the real globals would not give them away.
for name in string.gmatch("dofile io loadfile module os package python require", "%a+") do
  _G[name] = nil
end

local entry = use("entry")
if host.debugging then use("debugger") end
sources = nil
use("bridge").watch_this_thread()
return entry
