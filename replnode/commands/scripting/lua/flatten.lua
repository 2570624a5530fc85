-- Turns a script's result into a flat list of strings, numbers and booleans, for conversions.py.
--
-- A string, number or boolean stands for itself, and the rest is a tag and what follows it. Tags
-- are fractions, since a number in a reply is always whole. No metamethod runs.
local _, host = ...
local tags = host.tags
local type, rawget, next, modf = type, rawget, next, math.modf
local ipairs, metatable_of = ipairs, debug.getmetatable

local MAX_DEPTH = 128 -- the node encodes replies by recursion
local ITEM_BYTES = 64 -- about what an item costs the node

local items, count, budget

local function put(item)
  budget = budget - ITEM_BYTES - (type(item) == "string" and #item or 0)
  -- A small table that holds its parts many times over can stand for a huge reply.
  if budget < 0 then error("not enough memory", 0) end
  count = count + 1
  items[count] = item
end

local function field(subject, name, kind)
  local value = rawget(subject, name)
  return type(value) == kind and value
end

local function put_tagged(tag, ...)
  put(tag)
  for index = 1, select("#", ...) do put((select(index, ...))) end
  return true
end

-- Whether the table stood for a single value.
local function put_special(subject)
  local value = field(subject, "err", "string")
  if value then
    return put_tagged(tags.ERROR, value, rawget(subject, "ignore_error_stats_update") == true)
  end
  value = field(subject, "ok", "string")
  if value then return put_tagged(tags.STATUS, value) end
  value = field(subject, "double", "number")
  if value then return put_tagged(tags.DOUBLE, string.format("%.17g", value)) end
  value = field(subject, "big_number", "string")
  if value then return put_tagged(tags.BIG_NUMBER, value) end
  value = field(subject, "verbatim_string", "table")
  if value and field(value, "format", "string") and field(value, "string", "string") then
    return put_tagged(tags.VERBATIM, rawget(value, "string"), rawget(value, "format"))
  end
  return false
end

local put_value

local function put_list(subject, depth)
  put(tags.ARRAY)
  for _, value in ipairs(subject) do put_value(value, depth) end
  put(tags.END)
end

-- The usual result, which this tells at a fraction of the cost of `put_special`.
local function is_plain_list(subject)
  return not (metatable_of(subject) or subject.err or subject.ok or subject.double or subject.map
    or subject.set or subject.big_number or subject.verbatim_string)
end

local function put_collection(subject, depth)
  local map, set = field(subject, "map", "table"), field(subject, "set", "table")
  if not (map or set) then return put_list(subject, depth) end
  put(map and tags.MAP or tags.SET)
  for key, value in next, map or set do
    put_value(key, depth)
    if map then put_value(value, depth) end
  end
  put(tags.END)
end

function put_value(value, depth)
  local kind = type(value)
  if kind == "string" or kind == "boolean" then
    put(value)
  elseif kind == "number" then
    put((modf(value)))
  elseif kind ~= "table" then
    put(tags.NULL)
  elseif depth == MAX_DEPTH then
    put_tagged(tags.ERROR, "ERR reached lua stack limit", false)
  elseif is_plain_list(value) then
    put_list(value, depth + 1)
  elseif not put_special(value) then
    put_collection(value, depth + 1)
  end
end

return {
  -- Appends to `destination`.
  into = function(destination, value)
    items, count, budget = destination, 0, host.memory_limit
    put_value(value, 0)
  end,
  release = function() items = nil end,
}
