-- A write that leaves nothing behind. A replica that has it has everything before it.

redis.call('SET', KEYS[1] .. 'probe', 1)
return redis.call('DEL', KEYS[1] .. 'probe')
