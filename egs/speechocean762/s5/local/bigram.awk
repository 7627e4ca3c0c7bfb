# Reads a sentence a line and prints an ARPA bigram, interpolated with absolute discounting:
#   p(w | h) = max(count(h w) - discount, 0) / count(h) + backoff(h) p(w)

function log10(x) { return log(x) / log(10) }

function backoff(h) { return h in as_history ? discount * successors[h] / as_history[h] : 1 }

BEGIN { discount = 0.7 }

{
  history = "<s>"
  for (i = 1; i <= NF + 1; i++) {
    word = i <= NF ? $i : "</s>"
    if (!unigram[word]++) words[++num_words] = word
    if (!bigram[history " " word]++) {
      pairs[++num_pairs] = history " " word
      successors[history]++
    }
    as_history[history]++
    total++
    history = word
  }
}

END {
  printf "\\data\\\nngram 1=%d\nngram 2=%d\n\n\\1-grams:\n", num_words + 1, num_pairs
  printf "-99 <s> %.5f\n", log10(backoff("<s>"))
  for (i = 1; i <= num_words; i++)
    printf "%.5f %s %.5f\n", log10(unigram[words[i]] / total), words[i], log10(backoff(words[i]))
  print "\n\\2-grams:"
  for (i = 1; i <= num_pairs; i++) {
    split(pairs[i], pair, " ")
    seen = (bigram[pairs[i]] - discount) / as_history[pair[1]]
    printf "%.5f %s\n", log10(seen + backoff(pair[1]) * unigram[pair[2]] / total), pairs[i]
  }
  print "\n\\end\\"
}
