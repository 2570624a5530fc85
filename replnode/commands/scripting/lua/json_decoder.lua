-- JSON to Lua values, with the leniency and the error messages of Redis's cjson.
--
-- Each reader takes a position and returns what it read and the position after it.
local use = ...
local fail = use("errors").fail
local find, match, sub, char = string.find, string.match, string.sub, string.char
local floor, tonumber = math.floor, tonumber

local PUNCTUATION = {
  ["{"] = "T_OBJ_BEGIN", ["}"] = "T_OBJ_END", ["["] = "T_ARR_BEGIN", ["]"] = "T_ARR_END",
  [":"] = "T_COLON", [","] = "T_COMMA", ["\0"] = "T_END", [""] = "T_END",
}
local SCALARS = { T_STRING = true, T_NUMBER = true, T_BOOLEAN = true, T_NULL = true }
local ESCAPED = {
  b = "\b", t = "\t", n = "\n", f = "\f", r = "\r", ['"'] = '"', ["/"] = "/", ["\\"] = "\\",
}
-- What C's strtod accepts, longest first.
local NUMBER_FORMS = {
  "^[+-]?0[xX]%x*%.?%x*[pP][+-]?%d+", "^[+-]?0[xX]%x*%.?%x*",
  "^[+-]?%d*%.?%d*[eE][+-]?%d+", "^[+-]?%d*%.?%d*",
  "^[+-]?[iI][nN][fF][iI][nN][iI][tT][yY]", "^[+-]?[iI][nN][fF]", "^[+-]?[nN][aA][nN]",
}

local function utf8(code)
  if code < 0x80 then return char(code) end
  local tail, lead, room = "", 0x80, 0x40
  repeat
    tail, code = char(0x80 + code % 0x40) .. tail, floor(code / 0x40)
    lead, room = lead + room, room / 2
  until code < room
  return char(lead + code) .. tail
end

local function code_unit(text, at)
  local digits = match(text, "^\\u(%x%x%x%x)", at)
  return digits and tonumber(digits, 16)
end

local function read_unicode(text, at)
  local code = code_unit(text, at)
  if not code then return nil end
  if code < 0xd800 or code > 0xdfff then return utf8(code), at + 6 end
  local low = code < 0xdc00 and code_unit(text, at + 6)
  if not low or low < 0xdc00 or low > 0xdfff then return nil end
  return utf8(0x10000 + (code - 0xd800) * 0x400 + low - 0xdc00), at + 12
end

-- Token readers return the token's name, its value, where it starts and where the next may.
-- For a bad token, the name says what is wrong with it.

local function read_string(text, start)
  local pieces, at = nil, start + 1
  while true do
    local stop = find(text, '["\\%z]', at) or #text + 1
    local piece, mark = sub(text, at, stop - 1), sub(text, stop, stop)
    if mark == '"' then
      return "T_STRING", pieces and table.concat(pieces) .. piece or piece, start, stop + 1
    end
    if mark ~= "\\" then return "unexpected end of string", nil, stop end
    local letter = sub(text, stop + 1, stop + 1)
    local character = ESCAPED[letter]
    at = stop + 2
    if letter == "u" then character, at = read_unicode(text, stop) end
    if not character then
      return letter == "u" and "invalid unicode escape code" or "invalid escape code", nil, stop
    end
    pieces = pieces or {}
    pieces[#pieces + 1] = piece .. character
  end
end

local function outside_json(text, at)
  local head = string.lower(match(text, "^%-?(.?.?.?)", at))
  return sub(text, at, at) == "+" or head == "inf" or head == "nan" or find(head, "^0[x%d]")
end

local function read_number(text, at, settings)
  local plain = match(text, "^(%-?[1-9]%d*)[,%]} ]", at)
  if plain then return "T_NUMBER", tonumber(plain), at, at + #plain end
  local numeric, unusual = find(text, "^[%d%-]", at), outside_json(text, at)
  if not numeric and not (unusual and settings.decode_invalid) then
    return "invalid token", nil, at
  end
  if settings.decode_invalid or not unusual then
    for _, form in ipairs(NUMBER_FORMS) do
      local written = match(text, form, at)
      local number = written and tonumber(written)
      if number then return "T_NUMBER", number, at, at + #written end
    end
  end
  return "invalid number", nil, at
end

local function read_token(text, from, settings)
  local at, first = match(text, "^[ \t\r\n]*()(.?)", from)
  if PUNCTUATION[first] then return PUNCTUATION[first], nil, at, at + 1 end
  if first == '"' then return read_string(text, at) end
  if first == "t" and find(text, "^true", at) then return "T_BOOLEAN", true, at, at + 4 end
  if first == "f" and find(text, "^false", at) then return "T_BOOLEAN", false, at, at + 5 end
  if first == "n" and find(text, "^null", at) then return "T_NULL", settings.null, at, at + 4 end
  return read_number(text, at, settings)
end

local function unexpected(expected, token, at)
  fail("Expected %s but found %s at character %d", expected, token, at)
end

local read_value

-- Reads the rest of an object's member, whose first token is given.
local function read_member(object, text, settings, depth, token, key, at, after)
  if token ~= "T_STRING" then unexpected("object key string", token, at) end
  local colon, _, colon_at, value_from = read_token(text, after, settings)
  if colon ~= "T_COLON" then unexpected("colon", colon, colon_at) end
  object[key], after = read_value(text, settings, depth, read_token(text, value_from, settings))
  return after
end

local function read_collection(text, settings, depth, is_object, from)
  local collection, count, closing = {}, 0, is_object and "T_OBJ_END" or "T_ARR_END"
  if settings.mark_arrays and not is_object then setmetatable(collection, settings.array_mark) end
  local token, value, at, after = read_token(text, from, settings)
  if token == closing then return collection, after end
  while true do
    if is_object then
      after = read_member(collection, text, settings, depth, token, value, at, after)
    else
      count = count + 1
      collection[count], after = read_value(text, settings, depth, token, value, at, after)
    end
    token, value, at, after = read_token(text, after, settings)
    if token == closing then return collection, after end
    if token ~= "T_COMMA" then
      unexpected(is_object and "comma or object end" or "comma or array end", token, at)
    end
    token, value, at, after = read_token(text, after, settings)
  end
end

-- Reads the rest of a value, whose first token is given.
function read_value(text, settings, depth, token, value, at, after)
  if SCALARS[token] then return value, after end
  if token ~= "T_OBJ_BEGIN" and token ~= "T_ARR_BEGIN" then unexpected("value", token, at) end
  if depth >= settings.decode_depth then
    fail("Found too many nested data structures (%d) at character %d", depth + 1, at)
  end
  return read_collection(text, settings, depth + 1, token == "T_OBJ_BEGIN", after)
end

return function(text, settings)
  if #text >= 2 and find(sub(text, 1, 2), "%z") then
    fail("JSON parser does not support UTF-16 or UTF-32")
  end
  local value, after = read_value(text, settings, 0, read_token(text, 1, settings))
  local token, _, at = read_token(text, after, settings)
  if token ~= "T_END" then unexpected("the end", token, at) end
  return value
end
