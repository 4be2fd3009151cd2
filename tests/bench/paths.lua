-- A wrk script. Arguments: PREFIX COUNT ORDER. It asks for PREFIX0 to PREFIX(COUNT - 1): by Zipf's law if ORDER is
-- "zipf", or else in a scattered order that visits each once before any repeats. A COUNT of 0 never repeats.
local before, after, count, skewed
local n = 0

function init(args)
  before, after = wrk.format(nil, args[1] .. "@"):match("^(.-)@(.*)$")
  count, skewed = tonumber(args[2]), args[3] == "zipf"
end

function request()
  if skewed then
    n = math.floor(count ^ math.random()) - 1
  else
    n = count == 0 and n + 1 or (n + 1000003) % count
  end
  return before .. n .. after
end
