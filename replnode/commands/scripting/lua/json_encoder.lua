-- Lua values to JSON, byte for byte as Redis's cjson writes them.
local use, host = ...
local fail = use("errors").fail
local type, next, rawget, format, gsub = type, next, rawget, string.format, string.gsub
local metatable_of = debug.getmetatable

local NEEDS_ESCAPE = '[%c"/\\]'
local ESCAPES = {
  ["\b"] = "\\b", ["\t"] = "\\t", ["\n"] = "\\n", ["\f"] = "\\f", ["\r"] = "\\r",
  ['"'] = '\\"', ["/"] = "\\/", ["\\"] = "\\\\", ["\127"] = "\\u007f",
}
for code = 0, 31 do
  local character = string.char(code)
  ESCAPES[character] = ESCAPES[character] or format("\\u%04x", code)
end

local function refuse(value, reason)
  fail("Cannot serialise %s: %s", type(value), reason)
end

local function quote(text)
  return '"' .. gsub(text, NEEDS_ESCAPE, ESCAPES) .. '"'
end

local function number_text(number, settings)
  if number - number ~= 0 then
    if not settings.encode_invalid then refuse(number, "must not be NaN or Inf") end
    if settings.encode_invalid == "null" then return "null" end
    if number ~= number then return "nan" end
  end
  return format("%." .. settings.precision .. "g", number)
end

-- 0 for a table that is written as an object.
local function array_length(subject, settings)
  local count, highest = 0, 0
  for key in next, subject do
    if type(key) ~= "number" or key < 1 or key % 1 ~= 0 then return 0 end
    count = count + 1
    if key > highest then highest = key end
  end
  local ratio = settings.sparse_ratio
  if ratio == 0 or highest <= count * ratio or highest <= settings.sparse_safe then
    return highest
  end
  if not settings.sparse_convert then refuse(subject, "excessively sparse array") end
  return 0
end

local function key_text(key, settings)
  if type(key) == "string" then return quote(key) end
  if type(key) == "number" then return '"' .. number_text(key, settings) .. '"' end
  refuse(key, "table key must be a number or string")
end

local function scalar_text(value, kind, settings)
  if kind == "string" then return quote(value) end
  if kind == "number" then return number_text(value, settings) end
  if kind == "boolean" then return value and "true" or "false" end
  if value == nil or value == settings.null then return "null" end
  refuse(value, "type not supported")
end

-- Appends to `out`, which holds `used` pieces. Returns the new count.
local function write(out, used, value, depth, settings)
  local kind = type(value)
  if kind ~= "table" then
    out[used + 1] = scalar_text(value, kind, settings)
    return used + 1
  end
  if depth > settings.encode_depth then fail("Cannot serialise, excessive nesting (%d)", depth) end
  local mark = host.has_array_mark and metatable_of(value)
  local is_marked = mark and (mark == settings.array_mark or rawget(mark, "__is_cjson_array"))
  local length = is_marked and #value or array_length(value, settings)
  if length > 0 or is_marked then
    for index = 1, length do
      out[used + 1] = index == 1 and "[" or ","
      used = write(out, used + 1, rawget(value, index), depth + 1, settings)
    end
    out[used + 1] = length > 0 and "]" or "[]"
    return used + 1
  end
  local opening = "{"
  for key, item in next, value do
    out[used + 1] = opening .. key_text(key, settings) .. ":"
    used, opening = write(out, used + 1, item, depth + 1, settings), ","
  end
  out[used + 1] = opening == "{" and "{}" or "}"
  return used + 1
end

return function(value, settings)
  local out = {}
  write(out, 0, value, 1, settings)
  return table.concat(out)
end
