-- Add a log's events to the sample. ARGV[1] is the JSON of sample.Addition, and the events follow.

-- include sample

return add_to_sample(KEYS[1], cjson.decode(ARGV[1]), 2)
