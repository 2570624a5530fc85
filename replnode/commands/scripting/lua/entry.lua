-- What interpreter.py calls. Each function returns true and a result, or false and the details of
-- an error. Results that are not plain values go in the box.
local use, host = ...
local errors, readonly = use("errors"), use("readonly")
local builtins, redis, flatten = use("builtins"), use("redis"), use("flatten")
local globals, environment, box = builtins.globals, builtins.environment, host.box
local registration = host.for_functions and use("registration")
local type, xpcall, contents = type, xpcall, readonly.contents

local entry = {}

for _, name in ipairs({ "bit", "cjson", "cmsgpack", "redis", "struct" }) do
  globals[name] = readonly.proxy(use(name))
end
if host.has_server_alias then globals.server = globals.redis end
if not host.for_functions then
  function redis.replicate_commands() return true end
  function redis.breakpoint() return false end
  function redis.debug() end
end

local function describe(problem)
  local frame, message, counted = errors.script_frame(), nil, false
  if type(problem) == "table" then
    message = errors.as_string(rawget(problem, "err")) or "ERR unknown error"
    counted = rawget(problem, "ignore_error_stats_update") == true
  else
    message = "ERR " .. tostring(errors.relocate(problem, frame))
  end
  return { message, counted, frame and frame.source .. ":" .. frame.currentline }
end

local function outcome(succeeded, result)
  flatten.release()
  builtins.restore_collector()
  if succeeded then return true, result end
  -- Running out of memory bypasses the handler.
  if type(result) ~= "table" then return false, "ERR " .. tostring(result), false, nil end
  return false, result[1], result[2], result[3]
end

function entry.compile(source_and_name)
  local chunk, problem = globals.loadstring(unpack(source_and_name))
  if not chunk then return false, problem, false, nil end
  box[1] = chunk
  return true, nil
end

local callback, keys, arguments

local function invoke()
  local result
  if registration then
    registration.collect_into(nil)
    if contents[environment] ~= globals then readonly.redirect(environment, globals) end
    result = callback(keys, arguments)
  else
    globals.KEYS, globals.ARGV = keys, arguments
    result = callback()
  end
  local kind = type(result)
  if kind == "string" or kind == "number" or kind == "boolean" then return result end
  if kind ~= "table" then return nil end
  local items = {}
  flatten.into(items, result)
  box[1] = items
end

function entry.run(...)
  callback, keys, arguments = ...
  local succeeded, result = xpcall(invoke, describe)
  callback, keys, arguments, globals.KEYS, globals.ARGV = nil
  return outcome(succeeded, result)
end

-- Runs a library's body, and leaves the functions that it registered in the box. The next
-- `run` restores the globals, since a timeout may end this function at any point.
function entry.register(chunk)
  local definitions = {}
  registration.collect_into(definitions)
  readonly.redirect(environment, registration.globals)
  local succeeded, problem = xpcall(function() chunk() end, describe)
  box[1] = definitions
  return outcome(succeeded, problem)
end

return entry
