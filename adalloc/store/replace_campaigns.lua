-- Replace the campaigns, unless they have changed since they were read. Returns 1 if it did.
-- ARGV: the SHA-1 of the document that was read, the new document, its version, the state's format,
-- 1 if the change may be made in a Redis that is full, and what spans.lua takes.

-- include spans

local key = KEYS[1] .. 'campaigns'
if redis.sha1hex(redis.call('GET', key) or '') ~= ARGV[1] then return 0 end
local spans = summed_spans(KEYS[1], ARGV[6])
if not spans then return 0 end

-- A full Redis lets a script write on once its first write, which must need no memory, is made.
if ARGV[5] == '1' then redis.call('DEL', KEYS[1] .. 'probe') end
redis.call('HSET', KEYS[1] .. 'state', 'format', ARGV[4], 'campaigns', ARGV[3])
redis.call('SET', key, ARGV[2])
write_spans(KEYS[1], spans)
return 1
