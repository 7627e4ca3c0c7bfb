"""The pieces that Kaldi's job runners call."""

from kaldi_vtln.cli.data_dirs import add_threads, num_workers, parse_request
from kaldi_vtln.cli.parser import Parser
from kaldi_vtln.workflows import jobs
from kaldi_vtln.workflows.sources import LabelSource


def train_init(parser: Parser) -> None:
    """Start `train` in jobs. Then repeat train-acc, train-sum and train-update until that prints "done".

    e.g.: kaldi-vtln train-init data/train exp/vtln/0.state
    """
    request = parse_request(parser, "state-out")
    jobs.train_init(request, request.out_dir)


def train_acc(parser: Parser) -> None:
    """Accumulate one pass of training over one job's speakers.

    e.g.: kaldi-vtln train-acc exp/vtln/0.state data/train/split4/1 exp/vtln/0.1.acc
    """
    for name in ("state", "data-dir", "acc-out"):
        parser.positional(name)
    add_threads(parser)
    parser.options_of(LabelSource, "this job's labels", only=("ali", "post"))
    args = parser.parse()
    jobs.train_accumulate(
        args.state, args.data_dir, args.acc_out, ali=args.ali, post=args.post, num_workers=num_workers(args)
    )


def train_sum(parser: Parser) -> None:
    """Sum the accumulators of one pass.

    e.g.: kaldi-vtln train-sum exp/vtln/0.acc exp/vtln/0.*.acc
    """
    parser.positional("acc-out")
    parser.positional("acc", count="+")
    args = parser.parse()
    jobs.train_sum(args.acc_out, args.acc)


def train_update(parser: Parser) -> None:
    """Update the state from a pass's sum. Print "continue", or "done" once the reference is in <vtln-dir>.

    e.g.: kaldi-vtln train-update exp/vtln/0.state exp/vtln/0.acc exp/vtln/1.state exp/vtln
    """
    for name in ("state", "acc", "state-out", "vtln-dir"):
        parser.positional(name)
    args = parser.parse()
    print("done" if jobs.train_update(args.state, args.acc, args.state_out, args.vtln_dir) else "continue")


def merge(parser: Parser) -> None:
    """Join the output directories of `estimate` on the splits of a data directory.

    e.g.: kaldi-vtln merge exp/vtln_test exp/vtln_test/job1 exp/vtln_test/job2
    """
    parser.positional("out-dir")
    parser.positional("job-out-dir", count="+")
    args = parser.parse()
    jobs.merge(args.out_dir, args.job_out_dir)
