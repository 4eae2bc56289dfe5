-- Commit a batch of HTTP requests: commit.lua, and with it the answers and a place in the backlog.
--
-- The last of ARGV is the MessagePack of api.Extras. The reply is that of commit.lua, or a refusal.

local function commit()
-- include commit
end

local prefix, extras = KEYS[1], cmsgpack.unpack(ARGV[#ARGV])

-- 1. Has any process answered one of these ids, and has the backlog room?

local answered = {}
for _, each in ipairs(extras.answers) do
  local answer = redis.call('GET', prefix .. 'answer:' .. each[1])
  if answer then answered[#answered + 1] = {each[1], answer} end
end
if #answered > 0 then return {'repeated', answered} end

local waiting, sizes = 0, redis.call('HGETALL', prefix .. 'backlogs')
for i = 2, #sizes, 2 do waiting = waiting + tonumber(sizes[i]) end
if waiting >= extras.backlog_limit then return {'full'} end

-- 2. Commit, keep the answers, and move the outbox to where the next commit does not replace it.

local reply = commit()
if reply[1] == 'committed' then
  for _, each in ipairs(extras.answers) do
    redis.call('SET', prefix .. 'answer:' .. each[1], each[2], 'PX', extras.answer_lifetime)
  end
  local outbox = redis.call('GET', prefix .. 'outbox:' .. extras.source)
  redis.call('DEL', prefix .. 'outbox:' .. extras.source)
  redis.call('RPUSH', prefix .. 'backlog:' .. extras.source, outbox)
  redis.call('HINCRBY', prefix .. 'backlogs', extras.source, #outbox)
end
return reply
