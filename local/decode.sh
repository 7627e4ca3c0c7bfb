#!/usr/bin/env bash
# Decodes, estimates each speaker's transform from the result, and decodes again. The second pass is
# a new search: the first pass's lattices often lack the right words.
set -euo pipefail

stage=0
nj=4
cmd=run.pl
target=
first_pass=true
si_dir=
vtln_dir=
vtln_opts=
posteriors=false
decoder=
decode_opts=
first_pass_opts=

help_message="Usage: $0 [options] <graph-dir> <data-dir> <decode-dir>
 e.g.: $0 exp/tri2_vtln/graph data/test exp/tri2_vtln/decode_test
Takes the arguments and options of steps/decode.sh or steps/decode_fmllr.sh, and any GMM system,
trained with VTLN or not. Beside the lattices, <decode-dir> gets vtln/ (the transforms) and data/ (the
normalised data directory). The first pass goes to <decode-dir>.pass1, and is normalised by the
reference if there is one. With --method=bli+fmllr in --vtln-opts, the last pass is steps/decode.sh
on <data-dir> with the full transforms, even for an SAT system, and there is no data/.
If <data-dir> has only audio, its features go to unwarped/.
  --target model              normalise towards the model's own Gaussians, and decode once
  --target <voice>            the same towards a built-in voice (adults, men, women or children)
  --first-pass <bool>         if false, normalise by the reference alone and decode once ($first_pass)
  --si-dir <dir>              use this existing decode as the first pass
  --vtln-dir <dir>            the reference (the one that train.sh left with the model)
  --vtln-opts <string>        options of 'kaldi-vtln estimate', after those given to train.sh
  --posteriors <bool>         estimate from lattice posteriors, not best paths ($posteriors)
  --acwt <float>              acoustic scale, for decoding and for reading the lattices
  --iter <n>, --model <file>  the model, for decoding and for the estimate
  --transform-dir <dir>       fMLLR transforms. Those from this script are used with their own warps;
                              others adapt the first pass, and are estimated again for the last
  --decoder <script>          steps/decode_fmllr.sh if there is a final.alimdl, else steps/decode.sh
  --decode-opts <string>      options of both passes, e.g. '--beam 11'
  --first-pass-opts <string>  further options of the first pass
  --config <file>, --scoring-opts <string>, --skip-scoring <bool>, --nj <n>, --cmd <runner>
  --stage <0: normalise by the reference, 1: first pass, 2: estimate, 3: last pass,
           more: that stage of the decoder>"

num_args=3
stands_in=true
# shellcheck source=local/common.sh
. "$(dirname "$0")/common.sh"
graph=$1
data=$2
dir=${3%/}
model_dir=$(dirname "$dir")

if [ -z "$target" ] && [ -n "$vtln_opts" ]; then target=$(target_in_options); fi
case $target in
  '') ;;
  model | adults | men | women | children)
    [ -z "$vtln_dir$si_dir" ] || die "--target $target takes neither --vtln-dir nor --si-dir"
    first_pass=false
    ;;
  *) die "--target takes 'model', 'adults', 'men', 'women' or 'children', not '$target'" ;;
esac
inherit_from "$model_dir"
full=false
if search_needs trans; then full=true; fi

if [ -n "$decoder" ]; then
  decoders=("$decoder")
elif $full; then
  decoders=(steps/decode.sh)
elif [ -f "$model_dir/final.alimdl" ]; then
  decoders=(steps/decode_fmllr.sh steps/decode.sh)
else
  decoders=(steps/decode.sh steps/decode_fmllr.sh)
fi
read_stock_options "$decode_opts" "${decoders[@]}" steps/decode.sh
[ -n "${said_acwt-}" ] || unset said_acwt
model=${said_model:-${said_iter:+$model_dir/$said_iter.mdl}}
transform_dir=${said_transform_dir-}
require_plain_paths "$model" "$transform_dir" "${said_alignment_model-}"
if [ -z "$decoder" ] && [ -n "$model$transform_dir" ]; then decoders=(steps/decode.sh); fi
choose_script "${decoders[@]}"
decoder=$script

require_unwarped "$data"
require_files "$graph/HCLG.fst" "${model:-$model_dir/final.mdl}" \
  ${transform_dir:+"$transform_dir/trans.1" "$transform_dir/num_jobs"}
if $full && [ -n "$transform_dir" ]; then
  die "--transform-dir has transforms, and so has the method in --vtln-opts; leave one out"
fi
if $full && [ "$decoder" != steps/decode.sh ]; then
  die "the method in --vtln-opts includes fMLLR, and decodes with steps/decode.sh; leave out --decoder"
fi

# fMLLR transforms fit only the features that they were estimated on.
warps_from=
if [ -n "$transform_dir" ]; then
  [ -z "$si_dir" ] || die "--transform-dir and --si-dir contradict each other"
  if [ -f "$transform_dir/vtln/summary.json" ] && has_fmllr "$transform_dir"; then
    warps_from=$transform_dir/vtln first_pass=false
    echo "$0: keeping the warps in $warps_from, for which the transforms in $transform_dir were made"
    if [ -f "$transform_dir/fmllr/trans.1" ]; then # as align.sh leaves them for a SAT model
      said_transform_dir=$transform_dir/fmllr
    fi
  elif $first_pass && [ "$decoder" = steps/decode.sh ]; then
    decoder=steps/decode_fmllr.sh
    require_files "$model_dir/tree"
    echo "$0: the transforms in $transform_dir are for the original features, so they adapt the" \
      "first pass, and $decoder estimates them again for the last"
  else
    die "--transform-dir $transform_dir does not fit the normalised features;" \
      "leave out --target, --first-pass and --decoder, and it will be estimated again"
  fi
fi
if ! $first_pass && [ -z "$warps_from$target" ]; then
  [ -n "$vtln_dir" ] || die "--first-pass false needs a reference: give --vtln-dir, or --target model"
  [ -z "$si_dir" ] || die "--first-pass false and --si-dir contradict each other"
fi
require_speakers "$data" "$nj"
choose_features "$data" "$model_dir"

# The warps are estimated against the model for unadapted features. Empty means the system's own.
target_model=$model first_model=$model
if takes "$decoder" alignment_model && [ -n "${said_alignment_model-}" ]; then
  target_model=$said_alignment_model first_model=$said_alignment_model
elif [ -f "$model_dir/final.alimdl" ]; then
  if [ -n "$transform_dir" ]; then
    target_model=$model_dir/final.alimdl
  else
    first_model=${model:-$model_dir/final.alimdl}
  fi
fi
require_files ${target_model:+"$target_model"}

linked_dirs=(vtln data unwarped) copied_dirs=(scoring scoring_kaldi)
protect_result "$dir" lat.1.gz
keep_jobs_in "$dir"
use_features "$dir"
split_by_speaker "$data" "$nj"
reads="$(read_by_decoder "$decoder" "$model_dir") $model"
steps=$dir/.vtln_steps
inputs=("$data"/{utt2spk,feats.scp,cmvn.scp} "${target_model:-$model_dir/final.mdl}"
  "--vtln-opts $vtln_opts" "--target $target" ${vtln_dir:+"$vtln_dir/reference.npz"})

if $first_pass && [ -z "$si_dir" ]; then
  si_dir=$dir.pass1
  if [ "$stage" -le 1 ] || [ -d "$si_dir" ]; then protect_result "$si_dir" lat.1.gz; fi
  first_data=$data
  if [ -n "$vtln_dir" ] && [ -z "$transform_dir" ]; then
    first_data=$si_dir/data
    if must_run 0 "${inputs[@]}"; then
      normalise "$data" "$si_dir" --vtln-dir "$vtln_dir" --model-dir "$model_dir" \
        --model "$target_model"
      step_done 0
    fi
  fi
  if must_run 1 "${inputs[@]}"; then
    require_same_utterances "$data" "$first_data" 0
    options_for steps/decode.sh
    options+=(--model "${first_model:-$model_dir/final.mdl}" --stage 0)
    if takes "$decoder" first_beam first_max_active; then
      options+=(${said_first_beam:+--beam "$said_first_beam"}
        ${said_first_max_active:+--max-active "$said_first_max_active"})
    fi
    split_words "$first_pass_opts"
    rm -f "$si_dir"/lat.*.gz
    run_step --reads="$reads" --writes="$si_dir" "$si_dir/log" steps/decode.sh --nj "$nj" "${options[@]}" \
      ${words[@]+"${words[@]}"} "$graph" "$first_data" "$si_dir"
    step_done 1
  fi
fi

if must_run 2 "${inputs[@]}" ${warps_from:+"$warps_from/spk2warp"}; then
  if [ -n "$warps_from" ]; then
    if [ ! "$warps_from" -ef "$dir/vtln" ]; then
      if [ -f "$dir/vtln/summary.json" ]; then kaldi-vtln discard --print-args=false "$dir/vtln"; fi
      mkdir -p "$dir/vtln"
      find "$warps_from/" -maxdepth 1 -type f -exec cp {} "$dir/vtln" \;
    fi
    write_data "$data" "$dir" "$(cmvn_opts_of "$model_dir")"
  else
    towards=(--model-dir "$model_dir" --vtln-dir "$vtln_dir")
    if [ -n "$target" ]; then
      towards=(--model-dir "$model_dir" --target "$target" --lang "$graph")
    elif $first_pass; then
      towards=(--ali-dir "$si_dir" --lang "$graph" --posteriors "$posteriors" --acwt "${said_acwt-}"
        --vtln-dir "$(reference_beside_alignments)")
    fi
    "$here/estimate.sh" --nj "$nj" --cmd "$cmd" --vtln-opts "$vtln_opts" "${towards[@]}" \
      --model "$target_model" "$data" "$dir/vtln"
    if ! $full; then
      write_data "$data" "$dir" "$(cmvn_opts_of "$model_dir")"
    elif [ -f "$dir/data/vtln_source" ]; then
      kaldi-vtln discard --print-args=false "$dir/data"
    fi
  fi
  step_done 2
fi
$full || require_same_utterances "$data" "$dir/data" 2

if [ "$stage" -gt 3 ]; then said_stage=$stage; fi
if [ "${said_stage:-0}" -le 0 ]; then
  # Scoring would read the lattices of an earlier run with more jobs too.
  rm -f "$dir"/lat.*.gz
  [ "$dir" -ef "$transform_dir" ] || rm -f "$dir"/trans.[0-9]*
elif [ "$decoder" = steps/decode.sh ]; then
  # It only scores, and writes whatever --nj it is given to num_jobs, so that file may be wrong.
  lattices=("$dir"/lat.[0-9]*.gz)
  nj=${#lattices[@]}
elif [ -f "$dir/num_jobs" ]; then
  nj=$(cat "$dir/num_jobs") # The decoder goes on from the files of those jobs.
fi
options_for "$decoder"
if [ -n "$transform_dir" ] && [ -z "$warps_from" ]; then
  options+=(--si-dir "$si_dir" --alignment-model "$target_model"
    --adapt-model "$model" --final-model "$model")
fi
if $full; then
  [ -f "$dir/vtln/trans.1" ] || die "Kaldi's decoders look transforms up by speaker; leave out --per-utt"
  options+=(--transform-dir "$dir/vtln")
else
  data=$dir/data
fi
if [ "${said_stage:-0}" -gt 0 ] && [ "$decoder" = steps/decode.sh ]; then
  # All that is left is to score, and a job that died leaves a lattice archive that only ends early.
  split_by_speaker "$data" "$nj"
  for job in $(seq "$nj"); do
    last=$(awk 'END { print $1 }' "$split/$job/feats.scp")
    gunzip -c "$dir/lat.$job.gz" | grep -acF -- "$last " >/dev/null ||
      die "$dir has no lattice for $last; run from --stage 3"
  done
fi
writes="$dir $dir.si"
if [ "${said_stage:-0}" -gt 0 ]; then writes=; fi # The decoder then reads what it wrote before.
run_step --reads="$reads" --writes="$writes" "$dir/log" "$decoder" --nj "$nj" ${options[@]+"${options[@]}"} \
  "$graph" "$data" "$dir"
