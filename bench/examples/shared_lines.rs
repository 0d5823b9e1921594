//! Which cache lines two threads both write to, when each reads cached entries of its own.
//!
//! It runs itself under valgrind, which lists every store. The exit status is 1 if a read shares a
//! line, or if cloning a handle, which does, is not found to.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::io::{self, BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::sync::{Barrier, Mutex};
use std::thread;

use rightlink::gist::{Point, Rect, SpatialQuery};
use rightlink::{Db, Gist, Index, IoPolicy, KeyOrder, Options, Result, Table};

const ENTRIES: u64 = 100_000;
const LINE_BYTES: usize = 64;

struct Trees {
    db: Db,
    table: Table,
    ordered: Table,
    index: Index,
    gist: Gist<Point>,
}

/// Each reads around the entry that it is given, and counts what it finds.
type Read = fn(&Trees, u64) -> Result<usize>;

const CONTROL: &str = "cloning a handle";
const READS: [(&str, Read); 9] = [
    ("get", |it, at| Ok(it.table.get(at.to_be_bytes())?.iter().count())),
    ("get_many", |it, at| Ok(it.table.get_many(&[at, at + 500].map(u64::to_be_bytes))?.len())),
    ("get in a custom order", |it, at| Ok(it.ordered.get(at.to_be_bytes())?.iter().count())),
    ("cursor", |it, at| Ok(it.table.cursor(at.to_be_bytes()..).next()?.iter().count())),
    ("range", |it, at| Ok(it.table.range(at.to_be_bytes()..).take(500).flatten().count())),
    ("an index's rows", |it, at| Ok(it.index.rows(at.to_be_bytes()).flatten().count())),
    ("window", |it, at| {
        Ok(it.gist.search(SpatialQuery::Inside(Rect::from(point(at)))).flatten().count())
    }),
    ("nearest", |it, at| Ok(it.gist.nearest(point(at)).take(10).flatten().count())),
    (CONTROL, |it, _| Ok(it.table.clone().name().len())),
];

/// A store to one of these shows in the trace that a read begins, or at the last that it has ended.
static MARKS: [AtomicU8; READS.len() + 1] = [const { AtomicU8::new(0) }; _];

struct Plain;

impl KeyOrder for Plain {
    fn name(&self) -> &str {
        "plain"
    }

    fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
        a.cmp(b)
    }
}

fn point(at: u64) -> Point {
    Point::new((at / 300) as f64, (at % 300) as f64)
}

fn open(path: &Path) -> Result<Trees> {
    // Valgrind knows too little of io_uring.
    let db = Options::new().cache_size(16 << 20).io_policy(IoPolicy::Threads).open(path)?;
    let (table, ordered) = (db.table("table")?, db.table_ordered_by("ordered", Plain)?);
    Ok(Trees { table, ordered, index: db.index("index")?, gist: db.gist("gist")?, db })
}

fn fill(Trees { db, table, ordered, index, gist }: Trees) -> Result<()> {
    for table in [table, ordered] {
        table.bulk_load((0..ENTRIES).map(|at| (at.to_be_bytes(), "value")))?;
    }
    index.bulk_load((0..ENTRIES).map(|at| (at.to_be_bytes(), at)))?;
    gist.bulk_load((0..ENTRIES).map(|at| (point(at), at)))?;
    db.close()
}

/// Two threads take turns. Both live to the end, so neither inherits the other's memory.
fn read(trees: &Trees) {
    let (turn, end) = (Mutex::new(()), Barrier::new(2));
    let reader = |at| {
        let turn = turn.lock();
        for (mark, (name, read)) in MARKS.iter().zip(READS) {
            // Until the pages are cached, and their counts of use have stopped rising.
            (0..5).for_each(|_| assert!(read(trees, at).is_ok_and(|found| found > 0), "{name}"));
            mark.store(1, SeqCst);
            drop(read(trees, at));
            MARKS[READS.len()].store(1, SeqCst);
        }
        drop(turn);
        end.wait();
    };
    thread::scope(|scope| {
        _ = [ENTRIES / 10, ENTRIES * 9 / 10].map(|at| scope.spawn(move || reader(at)))
    });
}

/// For each read, the lines written each time that it was made.
type Stores = BTreeMap<usize, Vec<BTreeSet<usize>>>;

fn stores(trace: impl BufRead) -> Result<Stores, Box<dyn Error>> {
    let (mut marks, mut current, mut lines) = (0, None, Stores::new());
    for line in trace.lines() {
        let line = line?;
        let Some((kind @ (" S " | " M " | "at "), rest)) = line.split_at_checked(3) else {
            continue;
        };
        let address = usize::from_str_radix(rest.split(',').next().unwrap_or(rest), 16)?;
        match address.wrapping_sub(marks) {
            _ if kind == "at " => marks = address,
            read if read < READS.len() => current = Some((read, BTreeSet::new())),
            read if read == READS.len() => current
                .take()
                .into_iter()
                .for_each(|(read, set)| lines.entry(read).or_default().push(set)),
            _ => current.iter_mut().for_each(|(_, set)| _ = set.insert(address / LINE_BYTES)),
        }
    }
    Ok(lines)
}

fn main() -> Result<ExitCode, Box<dyn Error>> {
    if let Some(path) = std::env::args_os().nth(1) {
        // In one write, or the trace would come between its parts.
        io::stderr().write_all(format!("at {:x},\n", MARKS.as_ptr().addr()).as_bytes())?;
        read(&open(path.as_ref())?);
        return Ok(ExitCode::SUCCESS);
    }
    let directory = tempfile::tempdir()?;
    fill(open(directory.path())?)?;
    let mut valgrind = Command::new("valgrind");
    valgrind.args(["--tool=lackey", "--trace-mem=yes"]).arg(std::env::current_exe()?);
    let child = valgrind.arg(directory.path()).stderr(Stdio::piped()).spawn();
    let mut child = child.map_err(|error| format!("valgrind: {error}"))?;
    let stores = stores(BufReader::new(child.stderr.take().ok_or("there is no trace")?))?;

    let mut holds = child.wait()?.success();
    for (index, (name, _)) in READS.into_iter().enumerate() {
        let Some([first, second]) = stores.get(&index).map(Vec::as_slice) else {
            return Err(format!("{name} was not traced twice").into());
        };
        let shared = first.intersection(second).count();
        println!("{name}: {} lines written, {shared} of them by both threads", first.len());
        holds &= (shared > 0) == (name == CONTROL);
    }
    Ok(if holds { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
