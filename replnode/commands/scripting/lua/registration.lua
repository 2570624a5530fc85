-- redis.register_function, and the few globals that a library sees while it loads.
local use, host = ...
local errors, readonly, redis = use("errors"), use("readonly"), use("redis")
local raise, as_string, lower = errors.raise, errors.as_string, string.lower

local registration = {}
local registered -- name to definition, only while a library loads

local function read_flags(list)
  if type(list) ~= "table" then
    raise("flags argument to redis.register_function must be a table representing function flags")
  end
  local flags = {}
  for _, flag in ipairs(list) do
    flag = lower(as_string(flag) or "")
    if not host.known_flags[flag] then raise("unknown flag given") end
    flags[flag] = true
  end
  return flags
end

local function read_named(arguments)
  if type(arguments) ~= "table" then
    raise("calling redis.register_function with a single argument is only applicable to Lua table "
      .. "(representing named arguments).")
  end
  local definition = { flags = {} }
  for key, value in next, arguments do
    key = lower(as_string(key)
      or raise("named argument key given to redis.register_function is not a string"))
    if key == "function_name" or key == "description" then
      definition[key] = as_string(value)
        or raise(key .. " argument given to redis.register_function must be a string")
    elseif key == "callback" then
      definition.callback = type(value) == "function" and value
        or raise("callback argument given to redis.register_function must be a function")
    elseif key == "flags" then
      definition.flags = read_flags(value)
    else
      raise("unknown argument given to redis.register_function")
    end
  end
  if not definition.function_name then
    raise("redis.register_function must get a function name argument")
  end
  if not definition.callback then raise("redis.register_function must get a callback argument") end
  return definition
end

local function read_positional(name, callback)
  name = as_string(name) or raise("first argument to redis.register_function must be a string")
  if type(callback) ~= "function" then
    raise("second argument to redis.register_function must be a function")
  end
  return { function_name = name, callback = callback, flags = {} }
end

local function register_function(...)
  if not registered then
    raise("redis.register_function can only be called on FUNCTION LOAD command")
  end
  local read = ({ read_named, read_positional })[select("#", ...)]
    or raise("wrong number of arguments to redis.register_function")
  local definition = read(...)
  local name = definition.function_name
  if not string.find(name, "^[A-Za-z0-9_]+$") then raise(host.bad_name) end
  if registered[name] then raise("Function already exists in the library") end
  registered[name] = definition
end

-- Definitions go into `destination` from now on; nil closes registration.
function registration.collect_into(destination)
  registered = destination
end

local api = { register_function = register_function, log = redis.log }
for name, value in pairs(redis) do
  if string.find(name, "^LOG_") or host.constants[name] then api[name] = value end
end
api = readonly.proxy(readonly.strict(api))
registration.globals = readonly.strict({ redis = api, server = host.has_server_alias and api or nil })

return registration
