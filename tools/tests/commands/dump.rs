//! `dump` and `load`.

use rightlink::IndexOptions;
use rightlink::gist::{Class, Encode, IntSet, Interval, Match, Point, Rect};
use rightlink_tools::Backwards;

use crate::shell::Shell;

/// Each record of a dump as `tree key value`, in order.
pub(crate) fn records(dump: &str) -> Vec<String> {
    let (mut records, mut tree, mut lines) = (Vec::new(), "", dump.lines());
    while let Some(line) = lines.next() {
        tree = line.strip_prefix("database=").unwrap_or(tree);
        records.extend(
            line.starts_with(' ').then(|| format!("{tree}{line}{}", lines.next().unwrap())),
        );
    }
    records.sort_unstable();
    records
}

/// Every kind of tree, with `count` entries or so in each, and binary keys of up to `longest` bytes.
pub(crate) fn fill(shell: &Shell, count: u64, longest: usize) {
    let (db, mut random) = (shell.open("db"), fastrand::Rng::with_seed(count));
    let mut bytes = |n: u64, long| -> Vec<u8> {
        let len = if n % 60 == 59 { long } else { random.usize(1..30) };
        (0..len).map(|_| [random.u8(..), b'\\', b'\n', b' '][random.usize(..4)]).collect()
    };
    let (table, index) = (db.table("table").unwrap(), db.index("index").unwrap());
    let unique = db.index_with("unique", &IndexOptions::new().unique(true)).unwrap();
    let (points, rects) = (db.gist("points").unwrap(), db.gist("rects").unwrap());
    let (spans, sets) = (db.gist("spans").unwrap(), db.gist::<IntSet>("sets").unwrap());
    for n in 0..count {
        table.put(bytes(n, longest), bytes(n + 9, 6000)).unwrap();
        let key = bytes(n, longest);
        [n, n + 1, u64::MAX].iter().for_each(|row| _ = index.insert(&key, *row).unwrap());
        unique.insert(n.to_le_bytes(), count - n).unwrap();
        points.insert(&Point::new((n / 2) as f64, -0.1), n / 2).unwrap();
        rects.insert(&Rect::new(n as f64, -0.0, f64::INFINITY, 1e-310), n).unwrap();
        spans.insert(&Interval::new(i64::MIN, n as i64), n).unwrap();
        sets.insert(&(0..=n as i64 % 20).collect(), n).unwrap();
    }
    table.put([0], []).unwrap();
    db.table("empty").unwrap();
}

#[test]
fn a_table_is_written_exactly_as_lmdb_writes_one() {
    let shell = Shell::new();
    shell.sh("$R put db t --hex 6b31 615c620aff && $R put db t z '' && $R put db other k v").ok();
    let section = |format: &str, records: &str| {
        let header = "database=t\ntype=btree\nmapsize=69206016\nmaxreaders=126\nHEADER=END";
        format!("VERSION=3\nformat={format}\n{header}\n{records}DATA=END\n")
    };
    assert_eq!(shell.run("dump db t").ok(), section("bytevalue", " 6b31\n 615c620aff\n 7a\n \n"));
    assert_eq!(
        shell.run("dump db t --print").ok(),
        section("print", " k1\n a\\5cb\\0a\\ff\n z\n \n")
    );
    assert_eq!(shell.run("dump db t absent").ended(1, &["no tree called `absent`"]), "");
}

#[test]
fn every_kind_of_tree_with_every_kind_of_key_and_name_comes_back_the_same() {
    let shell = Shell::new();
    fill(&shell, 600, rightlink::MAX_KEY_LEN);
    let db = shell.open("db");
    ["", "two\nlines=", " caf\u{e9} "]
        .iter()
        .for_each(|name| db.table(name).unwrap().put("", name).unwrap());
    drop(db);
    let original = records(&shell.run("dump db").ended(0, &["`mdb_load` would refuse"]));
    assert!(original.len() > 5000);
    for (copy, flag) in [("hex", ""), ("print", "--print")] {
        let loaded = shell.sh(&format!("$R dump db {flag} | $R load {copy}")).ended(0, &[]);
        assert!(loaded.contains("loaded 600 entries into `points`\n"), "{loaded}");
        assert!(records(&shell.run(&format!("dump {copy}")).ended(0, &[])) == original);
        assert_eq!(shell.run(&format!("list {copy}")).ok(), shell.run("list db").ok());
        shell.run(&format!("check {copy}")).ok();
    }
    assert_eq!(shell.run("search hex points --contains 7,-0.1").ok(), "7\t7,-0.1\n".repeat(2));
    shell.sh("$R dump db points | $R load hex").failed(&["`points` has entries already"]);
    let again = &shell.sh("$R dump db unique | $R load hex --json").json()[0];
    assert!(again["kind"] == "unique-index" && again["unchanged"] == 600, "{again}");
}

#[test]
fn a_dump_written_by_hand_or_by_other_tools_loads_in_any_order() {
    let shell = Shell::new();
    let dump = "format=print\r\nintegerkey=1\r\ndb_pagesize=4096\r\nh_nelem=1\r\nHEADER=END\r\n b \r\n \\\\\\0A\u{e9}\r\n a\r\n \r\nDATA=END\r\n\n\
        database=second\nHEADER=END\n 4A\n 4b\nDATA=END";
    let loaded = shell
        .feed("load db --name first", dump)
        .ended(0, &["line 2", "sort bytewise", "`h_nelem=1`"]);
    assert_eq!(loaded, "loaded 2 entries into `first`\nloaded 1 entry into `second`\n");
    assert_eq!(shell.run("scan db first").ok(), "a\t\nb \t\\\\\\n\u{e9}\n");
    assert_eq!(shell.run("scan db second").ok(), "J\tK\n");
}

#[test]
fn a_dump_that_is_cut_short_or_malformed_is_refused_whole() {
    let shell = Shell::new();
    let point =
        |class| format!("rightlink_kind=gist\nrightlink_class=rightlink.{class}\nHEADER=END\n ");
    let row = "\n 0000000000000001\nDATA=END\n";
    let nan = point("point") + &"ff".repeat(16) + row;
    let inside_out = point("rect") + &"000000000000f03f".repeat(2) + &"00".repeat(16) + row;
    for (dump, words) in [
        ("VERSION=3\n", &["line 6", "no `HEADER=END`"][..]),
        ("HEADER=END\n 61\n 62\n", &["line 8", "no `DATA=END`"]),
        ("HEADER=END\n 61\nDATA=END\n", &["the last key has no value"]),
        ("HEADER=END\n61\n 62\nDATA=END\n", &["line 7", "starts with a space"]),
        ("HEADER=END\n 616\n 62\nDATA=END\n", &["line 7", "column 4", "two hex digits"]),
        ("format=print\nHEADER=END\n a\\n\n b\nDATA=END\n", &["line 8", "column 3", "backslash"]),
        (
            "dupsort=1\nHEADER=END\n 61\n 62\n 61\n 63\nDATA=END\n",
            &["line 10", "line 8", "dupsort"],
        ),
        ("database=ok\nHEADER=END\nDATA=END\n", &["second section for `ok`"]),
        ("VERSION=4\n", &["`VERSION=4`"]),
        ("type=hash\n", &["`type=hash`"]),
        ("rightlink_future=1\n", &["`rightlink_future=1`"]),
        ("id,name\n1,Vila\n", &["line 6", "rightlink import"]),
        ("rightlink_kind=gist\nHEADER=END\n", &["must come together"]),
        ("rightlink_kind=index\nHEADER=END\n 61\n 01\nDATA=END\n", &["line 8", "a row id takes 8"]),
        (&nan, &["line 9", "not one of class"]),
        (&inside_out, &["line 9", "not one of class"]),
    ] {
        shell
            .feed("load db", format!("database=ok\nHEADER=END\n 61\n 62\nDATA=END\n{dump}"))
            .failed(words);
    }
    shell.run("load db").failed(&["stdin: it is empty"]);
    shell.run("load db /dev/zero").failed(&["line 1", "too long"]);
    assert!(!shell.path("db").exists());
}

/// A user's class, which is arranged like the interval inside it.
#[derive(PartialEq)]
struct Period(Interval);

impl Encode for Period {
    fn encode(&self, out: &mut Vec<u8>) {
        self.0.encode(out);
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        Interval::decode(bytes).map(Self)
    }
}

impl Class for Period {
    const NAME: &'static str = "period";
    type Bound = Interval;
    type Query = ();

    fn bound(&self) -> Interval {
        self.0
    }

    fn union(a: &Interval, b: &Interval) -> Interval {
        Interval::union(a, b)
    }

    fn matches(&self, (): &()) -> Match {
        Match::Yes
    }

    fn may_match(_: &Interval, (): &()) -> bool {
        true
    }

    fn penalty(bound: &Interval, new: &Interval) -> f64 {
        Interval::penalty(bound, new)
    }
}

#[test]
fn trees_arranged_by_a_programs_own_code_are_exported_in_their_order_and_never_built_without_it() {
    let shell = Shell::new();
    let db = shell.open("db");
    let (table, gist) = (db.table_ordered_by("t", Backwards).unwrap(), db.gist("g").unwrap());
    for n in (0..3000u16).map(|n| (u32::from(n) * 7 % 3000) as u16) {
        table.put(n.to_be_bytes(), [1; 50]).unwrap();
        gist.insert(&Period(Interval::new(0, n.into())), n.into()).unwrap();
    }
    drop((table, gist, db));
    assert_eq!(shell.run("list db").ok(), "g\tgist\t3000\tperiod\nt\ttable\t3000\tbackwards\n");
    shell.run("scan db t").failed(&["ordered by `backwards`", "rightlink dump"]);
    shell.run("search db g").failed(&["class `period`", "rightlink dump"]);

    let [table, gist] = ["t", "g"].map(|name| shell.run(&format!("dump db {name}")).ok());
    let keys = table.lines().filter(|line| line.len() == 5);
    assert!(keys.eq((0..3000).rev().map(|n| format!(" {n:04x}"))));
    shell.feed("load copy", &table).failed(&["order `backwards`", "delete this line"]);
    shell.feed("load copy", &gist).failed(&["class `period`"]);
    shell.feed("load copy", table.replace("rightlink_order=backwards\n", "")).ok();
    shell.feed("load copy", gist.replace("=period", "=rightlink.interval")).ok();
    assert_eq!(shell.run("search copy g --overlaps 2990,9999 --count").ok(), "10\n");
    assert!(records(&shell.run("dump copy").ok()) == records(&(gist + &table)));
}
