# shellcheck shell=bash
# Writes exp/RESULTS from the decodes and the times of the steps. Sourced by run.sh.
# shellcheck disable=SC2154

# best_point <decode-dir>: prints the LM weight and the insertion penalty that scored best.
best_point() {
  local best=$exp/$1/scoring_kaldi/best_wer
  [ -s "$best" ] || die "$exp/$1 has not been scored; run the stage that decodes it"
  awk -F _ '{ print $(NF - 1), $NF }' "$best"
}

# hypotheses <decode-dir>: prints the rspecifier of its best transcripts.
hypotheses() {
  local point
  point=$(best_point "$1") || exit 1
  echo "ark:$exp/$1/scoring_kaldi/penalty_${point#* }/${point% *}.txt"
}

# table <title> <decode-dir>: starts a table, whose rows are compared with that decode.
table() {
  control=$(hypotheses "$2")
  printf '\n%s\n%6s %16s %7s %6s %8s  %s\n' "$1" %WER "95% interval" better worse weights system
}

# row <decode-dir> <description>
row() {
  local text=ark:data/$test/text system wer forward better=- worse=-
  local options=(--print-args=false --mode=all) # An utterance with no output counts as deleted.
  system=$(hypotheses "$1")
  wer=$(compute-wer --text "${options[@]}" "$text" "$system" | awk '/^%WER/ { print $2 }')
  forward=$(compute-wer-bootci "${options[@]}" "$text" "$control" "$system")
  if [ "$system" != "$control" ]; then
    better=$(awk '/^Probability/ { printf "%.1f", $NF }' <<<"$forward")
    worse=$(compute-wer-bootci "${options[@]}" "$text" "$system" "$control" |
      awk '/^Probability/ { printf "%.1f", $NF }')
  fi
  printf '%6s %16s %7s %6s %8s  %-46s %s\n' "$wer" \
    "$(awk '/^Set2/ { print "[" $(NF - 2), $(NF - 1) "]" }' <<<"$forward")" \
    "$better" "$worse" "$(best_point "$1" | tr ' ' /)" "$2" "$1"
}

gmm_tables() {
  table "GMM on deltas" tri2/decode
  row tri2/decode "no VTLN"
  row tri2/decode_model "--target=model, test time only, one pass"
  row tri2/decode_model_fmllr "the same with bli+fmllr"
  row tri2_vtln/decode.pass1 "VTLN in training and test, one pass"
  row tri2_vtln/decode "the same, two passes"
  $compare || return 0

  table "The same, beside Kaldi's LVTLN" tri2_lvtln/decode_again
  row tri2_lvtln/decode "Kaldi's train_lvtln.sh and decode_lvtln.sh"
  row tri2_lvtln/decode_again "the same, then a second search"
  row tri2_vtln/decode "kaldi-vtln in training and test, two passes"
  row tri2/decode_model_fmllr "--target=model with bli+fmllr, one pass"

  table "LDA+MLLT and SAT, decoded with fMLLR" tri4/decode
  row tri4/decode "no VTLN"
  row tri4_vtln/decode "kaldi-vtln"
}

# Each seed's systems are compared with that seed's baseline.
chain_tables() {
  local seed system
  for seed in $seeds; do
    table "Chain TDNN-F with speed perturbation and i-vectors, seed $seed" "chain/plain/seed$seed/decode_plain"
    row "chain/plain/seed$seed/decode_plain" "no VTLN"
    row "chain/plain/seed$seed/decode_matrices" "test time only, by matrices"
    row "chain/plain/seed$seed/decode_audio" "test time only, by warped audio"
    for system in $(systems_with_seed "$seed"); do
      [ "$system" = plain ] ||
        row "chain/$system/seed$seed/decode_$(test_data_of "$system")" "training and test, $(describe "$system")"
    done
  done
}

# condition_tables <function>...
condition_tables() {
  local tables
  printf '\n== %s: trained on data/%s, tested on data/%s (%s speakers, %s words)\n' \
    "$exp" "$train" "$test" "$(awk 'END { print NR }' "data/$test/spk2utt")" \
    "$(awk '{ words += NF - 1 } END { print words }' "data/$test/text")"
  for tables; do "$tables"; done
}

time_table() {
  cat <<'END'

== Seconds per stage and step

CPU is user plus system time on this machine, so it leaves out jobs sent to a cluster. Wall time
depends on what else the machine is doing: compare CPU. A decode includes its scoring.

END
  printf '%5s %7s %7s  %s\n' stage CPU wall step
  sort -s -n -k 1,1 exp/log/times.* | awk '
    function line(stage, cpu, wall, step) { printf "%5s %7.1f %7.1f  %s\n", stage, cpu, wall, step }
    function close_stage() { line(stage, cpu, wall, "(whole stage)"); cpu = wall = 0 }
    NR > 1 && $1 != stage { close_stage() }
    { stage = $1; line(stage, $3 + $4, $5, $2) }
    { cpu += $3 + $4; wall += $5; all_cpu += $3 + $4; all_wall += $5 }
    END { close_stage(); line("all", all_cpu, all_wall, "(whole recipe)") }'
}

# write_results <function>...: each function prints tables for one condition.
write_results() {
  {
    cat <<END
Written by run.sh --nj $nj --compare $compare, from stage $stage, on $(date -u +%F).
The GMMs have $leaves leaves and $gaussians Gaussians. conf/chain.conf sizes the chain systems.
$about

%WER           at the best point of a grid (conf/score.conf; for chain systems, LM weights from
               3 to 16), chosen on the test set, as is Kaldi's habit;
               "weights" gives that LM weight and insertion penalty
95% interval   compute-wer-bootci: 10,000 resamplings of the utterances
better, worse  the percentage of the same resamplings in which the system makes fewer, or more,
               errors than the row marked "-"; 97.5 or more is significant at the 5% level

The resampling takes utterances as independent, so it says less about other speakers.
END
    each_condition condition_tables "$@"
    time_table
  } >exp/RESULTS.partial
  mv exp/RESULTS.partial exp/RESULTS
  sed '/^== Seconds/,$d' exp/RESULTS
  echo "$0: these tables, and the time that each step took, are in $PWD/exp/RESULTS"
}
