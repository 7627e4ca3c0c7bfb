"""The commands through which the recipe stages run their jobs, so that a finished one is not run again."""

import signal
import sys
from pathlib import Path

from kaldi_vtln.cli.parser import Parser
from kaldi_vtln.cli.resuming.job_records import Job, Ticket, forget_jobs_above, inner_store, shrink_store
from kaldi_vtln.cli.resuming.submission import Submission
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.progress import log

_END_OF_RUNNER = "::"
_KILLED = 128  # a shell adds this to the number of the signal that ended a program


def _add_ticket_options(parser: Parser) -> None:
    """Add the options that say where records are kept, and what a command reads and writes unnamed."""
    parser.positional("store")
    parser.option("root", str, "the directory of the jobs' outputs (default: the store's parent)")
    parser.option("reads", str, "paths that the command reads and does not name", default="")
    parser.option(
        "writes", str, "directories in which the command writes files that it does not name", default=""
    )


def run_jobs(parser: Parser) -> None:
    """Give Kaldi's job runner only the jobs that have not finished with the same command and inputs.

    <store> is a directory of records of finished jobs, from which those jobs get their files back. The runner
    comes before `::`, and its arguments after. So all up to `::` can be the --cmd of a Kaldi script.

    e.g.: kaldi-vtln run-jobs exp/a/.vtln_jobs -- run.pl :: JOB=1:4 exp/a/log/copy.JOB.log cp in.JOB exp/a/JOB
    """
    _add_ticket_options(parser)
    words = parser.other_command()
    parser.option(
        "unread",
        str,
        "directories that the command names, of which only the parts in --reads count as input",
        default="",
    )
    parser.option(
        "guarded",
        bool,
        "leave it to the command to decide what to do about outputs that were edited",
        default=False,
    )
    parser.option(
        "submit",
        bool,
        "submit the jobs that have not finished; if false, such a job is an error",
        default=True,
    )
    args = parser.parse()
    if _END_OF_RUNNER not in words:
        raise VtlnError(f"put {_END_OF_RUNNER} between the job runner and its arguments")
    end = words.index(_END_OF_RUNNER)
    jobs = Submission.parse(words[:end], words[end + 1 :])
    root = args.root or str(args.store.parent)
    ticket = Ticket(
        jobs.command, root, jobs.log, jobs.variable, args.reads, args.unread, args.writes, args.guarded
    )
    folder = ticket.save(args.store)
    if jobs.numbers[0] == 1 and args.submit:
        forget_jobs_above(folder, jobs.numbers[-1])
    pending = [number for number in jobs.numbers if not Job(folder, number).restore()]
    if pending and not args.submit:
        raise VtlnError(f"job {pending[0]} did not finish, or had other inputs or options; see {jobs.log}")
    if finished := len(jobs.numbers) - len(pending):
        log.info("%d of %d jobs finished earlier: %s", finished, len(jobs.numbers), jobs.log)
    if pending and not jobs.submit(pending, folder, ticket.run):
        sys.exit(1)  # the runner has said why


def begin_job(parser: Parser) -> None:
    """Record a job's inputs as it starts. `run-jobs` puts this before each job's command.

    e.g.: kaldi-vtln begin-job exp/a/.vtln_jobs/0123456789abcdef fedcba9876543210 3
    """
    parser.positional("ticket-dir")
    parser.positional("run", str)
    parser.positional("job", int)
    args = parser.parse()
    job = Job(args.ticket_dir, args.job)
    if not job.belongs_to(args.run):
        raise VtlnError("the stage has been run again since it submitted this job, so the job is not run")
    job.begin()


def end_job(parser: Parser) -> None:
    """Record a job that succeeded, given its exit status and then those of the programs in its pipeline.

    `run-jobs` puts this after each job's command. It exits with the job's status.

    e.g.: kaldi-vtln end-job exp/a/.vtln_jobs/0123456789abcdef fedcba9876543210 3 0 0 0
    """
    parser.positional("ticket-dir")
    parser.positional("run", str)
    parser.positional("job", int)
    parser.positional("status", int, count="+")
    args = parser.parse()
    job = Job(args.ticket_dir, args.job)
    if not job.belongs_to(args.run):
        job.distrust()
        raise VtlnError("the stage was run again while this job ran, so its files may be mixed; run it again")
    if args.status[0]:
        sys.exit(args.status[0])
    worst = max(set(args.status) - {_KILLED + signal.SIGPIPE})  # a reader may stop before the end
    if worst > _KILLED:
        raise VtlnError(
            f"a program in this job's pipeline died with status {worst}, so its output is cut short"
        )
    job.end(has_failed_part=worst > 0)


def begin_step(parser: Parser) -> None:
    """Start a whole script of Kaldi's, whose command line is given without its --cmd.

    If it has finished with the same command and inputs, put its files back and print nothing. Otherwise print
    the directory to give to `end-step`, and on a second line what to put before the runner in its --cmd.

    e.g.: kaldi-vtln begin-step --writes=exp/ali exp/ali/.vtln_jobs exp/ali/log -- steps/align_si.sh ...
    """
    _add_ticket_options(parser)
    parser.positional("log-dir", str)
    words = parser.other_command()
    args = parser.parse()
    root = args.root or str(args.store.parent)
    if not words:
        raise VtlnError("give the script and its arguments after --")
    ticket = Ticket(words, root, args.log_dir, reads=args.reads, writes=args.writes, is_step=True)
    folder = ticket.save(args.store)
    if args.writes:  # without those, only its jobs are recorded
        step = Job(folder, 0)
        if step.restore():
            log.info("%s finished earlier: %s", words[0], args.log_dir)
            return
        step.begin()
    print(folder)
    print(f"kaldi-vtln run-jobs --print-args=false --root={root} {inner_store(folder)} --")


def end_step(parser: Parser) -> None:
    """Record a script of Kaldi's that succeeded, and free the room that its jobs' records took.

    e.g.: kaldi-vtln end-step exp/ali/.vtln_jobs/0123456789abcdef
    """
    parser.positional("ticket-dir")
    folder: Path = parser.parse().ticket_dir
    Job(folder, 0).end()
    shrink_store(inner_store(folder))
