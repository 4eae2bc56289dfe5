-- Commit a batch of HTTP requests: commit.lua, and with it the answers and the size of the backlog.
--
-- The last of ARGV is the MessagePack of api.Extras. The reply is a refusal, or that of commit.lua.
-- If that is 'committed', it also ends with what `keep_answers` returned.

local function commit()
-- include commit
end

local prefix, extras = KEYS[1], cmsgpack.unpack(ARGV[#ARGV])

local ANSWER_OVERHEAD = 220 -- bytes: its key, its expiry and its place in the list
local MOST_TIDIED = 16 -- entries of expired answers, in one commit

-- The list 'answers' has an entry for each commit that kept some: its time, their bytes and their
-- keys. Returns how many were dropped to make room, and the age of the youngest of those.
local function keep_answers()
  local list, counter, lifetime = prefix .. 'answers', prefix .. 'answers-bytes', extras.answer_lifetime_ms
  local keys, bytes = {}, 0
  for _, each in ipairs(extras.answers) do
    if each[2] ~= '' then
      redis.call('SET', prefix .. 'answer:' .. each[1], each[2], 'PX', lifetime)
      keys[#keys + 1], bytes = each[1], bytes + #each[2] + ANSWER_OVERHEAD
    end
  end
  if #keys == 0 then return {0, 0} end

  local older = redis.call('RPUSH', list, cmsgpack.pack(extras.now, bytes, keys)) - 1
  local total, dropped, dropped_age = redis.call('INCRBY', counter, bytes), 0, 0
  for tidied = 1, older do
    local kept_at, size, names = cmsgpack.unpack(redis.call('LRANGE', list, 0, 0)[1])
    local age = extras.now - kept_at
    if total <= extras.answers_limit_bytes and (age < lifetime or tidied > MOST_TIDIED) then break end
    if age < lifetime then -- an expired answer's key may hold a newer one
      for _, name in ipairs(names) do redis.call('DEL', prefix .. 'answer:' .. name) end
      dropped, dropped_age = dropped + #names, math.max(age, 0)
    end
    redis.call('LTRIM', list, 1, -1)
    total = redis.call('INCRBY', counter, -size)
  end
  redis.call('PEXPIRE', list, lifetime)
  redis.call('PEXPIRE', counter, lifetime)
  return {dropped, dropped_age}
end

-- 1. Has any process answered one of these ids, and has the backlog room?

local answered = {}
for _, each in ipairs(extras.answers) do
  local answer = redis.call('GET', prefix .. 'answer:' .. each[1])
  if answer then answered[#answered + 1] = {each[1], answer} end
end
if #answered > 0 then return {'repeated', answered} end

local waiting, sizes = 0, redis.call('HGETALL', prefix .. 'backlogs')
for i = 2, #sizes, 2 do waiting = waiting + tonumber(sizes[i]) end
if waiting >= extras.backlog_limit_bytes then return {'full'} end

-- 2. Commit, keep the answers, and count the outbox among the bytes that wait.

local reply = commit()
if reply[1] == 'committed' then
  reply[#reply + 1] = keep_answers()
  redis.call('HINCRBY', prefix .. 'backlogs', extras.source, #ARGV[extras.outbox_at])
end
return reply
