-- The `cjson` library: its settings, and the functions that scripts call.
local use, host = ...
local errors, encode, decode = use("errors"), use("json_encoder"), use("json_decoder")

local MAX_INT = 2 ^ 31 - 1
local null = newproxy(true)
getmetatable(null).__tostring = function() return "userdata: (nil)" end
getmetatable(null).__metatable = false
-- The metatable of a table that is written as an array even when it is empty.
local ARRAY_MARK = use("readonly").proxy({ __is_cjson_array = true })

-- A reader checks a setting's new value, and returns it as it is stored and shown.
local function integer(low, high)
  return function(value, position, name)
    value = errors.check_integer(value, position, name)
    if not (value >= low and value <= high) then
      errors.bad_argument(1, name, string.format("expected integer between %d and %d", low, high))
    end
    return value
  end
end

local function switch(third_state)
  return function(value, position, name)
    if type(value) == "boolean" then return value end
    value = errors.check_string(value, position, name)
    if value == "on" or value == "off" then return value == "on" end
    if value == third_state then return value end
    errors.bad_argument(position, name, "invalid option '" .. value .. "'")
  end
end

-- Each function that changes settings, with the setting, default and reader of each argument.
local SETTERS = {
  encode_sparse_array = {
    { "sparse_convert", false, switch() },
    { "sparse_ratio", 2, integer(0, MAX_INT) },
    { "sparse_safe", 10, integer(0, MAX_INT) },
  },
  encode_max_depth = { { "encode_depth", 1000, integer(1, MAX_INT) } },
  decode_max_depth = { { "decode_depth", 1000, integer(1, MAX_INT) } },
  encode_number_precision = { { "precision", 14, integer(1, 14) } },
  encode_keep_buffer = { { "keep_buffer", true, switch() } },
  encode_invalid_numbers = { { "encode_invalid", false, switch("null") } },
  decode_invalid_numbers = { { "decode_invalid", true, switch() } },
}
if host.has_array_mark then
  SETTERS.decode_array_with_array_mt = { { "mark_arrays", false, switch() } }
end

local function setter(settings, name, parameters)
  for _, parameter in ipairs(parameters) do settings[parameter[1]] = parameter[2] end
  return function(...)
    if select("#", ...) > #parameters then
      errors.bad_argument(#parameters + 1, name, "found too many arguments")
    end
    local values = { ... }
    for position, parameter in ipairs(parameters) do
      local setting, value = parameter[1], values[position]
      if value ~= nil then settings[setting] = parameter[3](value, position, name) end
      values[position] = settings[setting]
    end
    return unpack(values, 1, #parameters)
  end
end

local function new()
  local settings = { null = null, array_mark = ARRAY_MARK }
  local cjson = { _NAME = "cjson", _VERSION = "2.1.0", null = null, new = new }
  for name, parameters in pairs(SETTERS) do cjson[name] = setter(settings, name, parameters) end

  function cjson.encode(...)
    if select("#", ...) ~= 1 then errors.bad_argument(1, "encode", "expected 1 argument") end
    return encode(..., settings)
  end

  function cjson.decode(...)
    if select("#", ...) ~= 1 then errors.bad_argument(1, "decode", "expected 1 argument") end
    return decode(errors.check_string(..., 1, "decode"), settings)
  end

  return cjson
end

return new()
