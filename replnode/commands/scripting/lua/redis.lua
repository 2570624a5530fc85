-- The `redis` table.
local use, host = ...
local errors, bridge = use("errors"), use("bridge")
local request, ask, raise, box = bridge.request, bridge.ask, errors.raise, host.box
local select, type, unpack, format, match = select, type, unpack, string.format, string.match

-- lupa takes quadratic time over a call's arguments, so long lists travel in the box.
local MAX_DIRECT_ARGUMENTS = 32

local redis = {
  LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3,
  REPL_NONE = 0, REPL_AOF = 1, REPL_SLAVE = 2, REPL_REPLICA = 2, REPL_ALL = 3,
}
for name, value in pairs(host.constants) do redis[name] = value end

local function number_as_argument(number)
  if number % 1 == 0 and number >= -2 ^ 62 and number <= 2 ^ 62 then return format("%d", number) end
  return ask(host.format_number, number)
end

-- Like `request`, for a command. The third result says that the node saw the command.
local function send_command(service, ...)
  local count, words, size = select("#", ...), { ... }, 0
  if count == 0 then
    return false, "ERR Please specify at least one argument for this redis lib call"
  end
  for index = 1, count do
    local word = words[index]
    local kind = type(word)
    if kind == "string" then
      size = size + #word
    elseif kind == "number" then
      words[index] = number_as_argument(word)
    else
      return false, "ERR Lua redis lib command arguments must be strings or integers"
    end
  end
  -- One string may be passed many times, and the node makes a copy of each.
  if size > host.memory_limit then error("not enough memory", 0) end
  if count > MAX_DIRECT_ARGUMENTS then
    box[1], count = words, 0
  end
  local succeeded, answer = request(service, unpack(words, 1, count))
  return succeeded, answer, true
end

function redis.call(...)
  local succeeded, answer, counted = send_command(host.call, ...)
  if succeeded then return answer end
  error({ err = answer, ignore_error_stats_update = counted })
end

function redis.pcall(...)
  local succeeded, answer, counted = send_command(host.call, ...)
  if succeeded then return answer end
  return { err = answer, ignore_error_stats_update = counted }
end

function redis.acl_check_cmd(...)
  local succeeded, answer = send_command(host.permits, ...)
  if succeeded then return answer end
  error({ err = answer })
end

local function is_one_string(...)
  return select("#", ...) == 1 and type((...)) == "string"
end

function redis.status_reply(...)
  if not is_one_string(...) then return { err = "ERR wrong number or type of arguments" } end
  return { ok = ... }
end

function redis.error_reply(...)
  if not is_one_string(...) then return { err = "ERR wrong number or type of arguments" } end
  local whole = match(..., "^%-?(%Z*)")
  local code, text = match(whole, "^([^ ]*) (.*)")
  return { err = (code or "ERR") .. " " .. (match(text or whole, "[^\r\n].*[^\r\n]")
    or match(text or whole, "[^\r\n]") or "") }
end

function redis.sha1hex(...)
  if select("#", ...) ~= 1 then raise("wrong number of arguments") end
  return (ask(host.sha1, errors.as_string((...)) or ""))
end

local function whole_number(value)
  return (math.modf(tonumber(value) or 0))
end

function redis.setresp(...)
  if select("#", ...) ~= 1 then raise("redis.setresp() requires one argument.") end
  local protocol = whole_number(...)
  if protocol ~= 2 and protocol ~= 3 then raise("RESP version must be 2 or 3.") end
  ask(host.set_protocol, protocol)
end

function redis.set_repl(...)
  if select("#", ...) ~= 1 then raise("redis.set_repl() requires one argument.") end
  local targets = whole_number(...)
  if not (targets >= redis.REPL_NONE and targets <= redis.REPL_ALL) then
    raise("Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")
  end
  ask(host.set_targets, targets)
end

function redis.log(level, ...)
  local count, values, words = select("#", ...), { ... }, {}
  if count == 0 then raise("redis.log() requires two arguments or more.") end
  if not tonumber(level) then raise("First argument must be a number (log level).") end
  level = whole_number(level)
  if not (level >= redis.LOG_DEBUG and level <= redis.LOG_WARNING) then
    raise("Invalid debug level.")
  end
  for index = 1, count do words[#words + 1] = errors.as_string(values[index]) end
  ask(host.log, level, table.concat(words, " "))
end

return redis
