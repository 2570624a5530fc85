-- The part of Lua's standard library that scripts see. Whatever is not named here is out of reach.
local use, host = ...
local errors, bridge, readonly = use("errors"), use("bridge"), use("readonly")
local contents, caught = readonly.contents, bridge.caught
local next, pcall, type, rawget, rawset = next, pcall, type, rawget, rawset
local insert, floor, to_int32 = table.insert, math.floor, use("binary").to_int32

local BYTECODE_MARK = 27
-- The matcher recurses in C once for each of these, with no check of its own.
local PATTERN_BRANCHES, MAX_PATTERN_BRANCHES = "[?*+%-()]", 5000

local function pick(library, names)
  local picked = {}
  for name in string.gmatch(names, "%S+") do picked[name] = library[name] end
  return picked
end

local globals = pick(_G, [[_VERSION assert error gcinfo getmetatable ipairs rawequal
  select tonumber tostring type]])
local strings = pick(string, "byte char dump format len lower rep reverse sub upper")
local tables = pick(table, "concat foreachi getn maxn remove setn sort")
local maths = pick(math, [[abs acos asin atan atan2 ceil cos cosh deg exp floor fmod frexp huge
  ldexp log log10 max min mod modf pi pow rad sin sinh sqrt tan tanh]])

local environment = readonly.proxy(
  globals, readonly.proxy({ __index = readonly.proxy(readonly.strict(globals)) })
)

-- Raw access

function globals.next(subject, key)
  return next(contents[subject] or subject, key)
end

function globals.pairs(subject)
  if contents[subject] then return globals.next, subject, nil end
  return pairs(subject)
end

function globals.rawget(subject, key)
  return rawget(contents[subject] or subject, key)
end

function globals.rawset(subject, key, value)
  if contents[subject] then readonly.refuse() end
  return rawset(subject, key, value)
end

function globals.setmetatable(subject, ...)
  if contents[subject] then readonly.refuse() end
  return setmetatable(subject, ...)
end

function tables.insert(subject, ...)
  if contents[subject] then readonly.refuse() end
  insert(subject, ...)
end

function tables.foreach(subject, visit)
  return table.foreach(contents[subject] or subject, visit)
end

-- The built-in counts its results in a C int, which a wide range overflows.
function globals.unpack(...)
  local _, first, last = ...
  if first or last then
    local from, to = tonumber(first) or 1, tonumber(last) or 0
    if not (to - from < 2 ^ 30 and from > -2 ^ 31 and to < 2 ^ 31) then
      errors.fail("too many results to unpack")
    end
  end
  return unpack(...)
end

-- The collector

local DEFAULT_PACE = 200
local collector_touched = false

function globals.collectgarbage(...)
  collector_touched = true
  return collectgarbage(...)
end

-- A script that stops or slows the collector must not make later ones run out of memory.
local function restore_collector()
  if not collector_touched then return end
  collectgarbage("setpause", DEFAULT_PACE)
  collectgarbage("setstepmul", DEFAULT_PACE)
  collectgarbage("restart")
  collector_touched = false
end

-- Catching errors

local function with_plain_message(succeeded, ...)
  if succeeded then return true, ... end
  local _, problem = caught(false, ...)
  return false, type(problem) == "table" and errors.as_string(rawget(problem, "err")) or problem
end

function globals.pcall(...)
  return with_plain_message(pcall(...))
end

local function handled(handler, succeeded, ...)
  if succeeded then return true, ... end
  local worked, result = caught(pcall(handler, ...))
  if not worked then return false, "error in error handling" end
  return false, result
end

-- The handler runs after the stack has unwound: at the point of the error, hooks may be off.
function globals.xpcall(body, handler)
  return handled(handler, caught(pcall(body)))
end

-- Loading code

function globals.loadstring(source, name)
  source = errors.check_string(source, 1, "loadstring")
  if string.byte(source) == BYTECODE_MARK then return nil, "bytecode cannot be loaded" end
  -- The parser does not protect its copy of the name from the collector, so hold the same string.
  name = string.match(errors.check_string(name or source, 2, "loadstring"), "^%Z*")
  local chunk, problem = loadstring(source, name)
  if not chunk then return nil, problem end
  return setfenv(chunk, environment)
end

function globals.load(read, name)
  if type(read) ~= "function" then errors.wrong_type(read, 1, "load", "function") end
  local pieces = {}
  while true do
    local succeeded, piece = caught(pcall(read))
    if not succeeded then return nil, piece end
    if piece == nil or piece == "" then break end
    if not errors.as_string(piece) then return nil, "reader function must return a string" end
    pieces[#pieces + 1] = piece
  end
  return globals.loadstring(table.concat(pieces), name or "=(load)")
end

-- Patterns

local function check_pattern(pattern)
  if type(pattern) == "string" and #pattern > MAX_PATTERN_BRANCHES then
    local _, branches = string.gsub(pattern, PATTERN_BRANCHES, "")
    if branches > MAX_PATTERN_BRANCHES then errors.fail("pattern too complex") end
  end
end

function strings.find(subject, pattern, start, plain)
  if not plain then check_pattern(pattern) end
  return string.find(subject, pattern, start, plain)
end

function strings.match(subject, pattern, start)
  check_pattern(pattern)
  return string.match(subject, pattern, start)
end

function strings.gmatch(subject, pattern)
  check_pattern(pattern)
  return string.gmatch(subject, pattern)
end
strings.gfind = strings.gmatch

function strings.gsub(subject, pattern, replacement, limit)
  check_pattern(pattern)
  return string.gsub(subject, pattern, replacement, limit)
end

-- Random numbers

function maths.random(...)
  local fraction, count = bridge.ask(host.random), select("#", ...)
  if count == 0 then return fraction end
  if count > 2 then errors.fail("wrong number of arguments") end
  local low, high = 1, errors.check_integer(select(count, ...), count, "random")
  if count == 2 then low = errors.check_integer(..., 1, "random") end
  if low > high then errors.bad_argument(count, "random", "interval is empty") end
  return floor(fraction * (high - low + 1)) + low
end

function maths.randomseed(seed)
  bridge.ask(host.seed, to_int32(errors.check_integer(seed, 1, "randomseed")))
end

globals._G = environment
globals.coroutine = readonly.proxy(use("coroutines"))
globals.math = readonly.proxy(maths)
if host.has_os then globals.os = readonly.proxy({ clock = host.clock }) end
globals.string = readonly.proxy(strings)
globals.table = readonly.proxy(tables)

local string_metatable = getmetatable("")
string_metatable.__index = strings
string_metatable.__metatable = readonly.proxy({ __index = globals.string })

return { globals = globals, environment = environment, restore_collector = restore_collector }
