//! The `tsv` example, against a search of the file itself.

use std::ffi::OsString;
use std::fs;
use std::path::Path;

use fastrand::Rng;

use crate::fixture::scratch;

#[expect(dead_code, reason = "its `main` is not called")]
#[path = "../../examples/tsv/main.rs"]
mod tsv;

/// Returns the results and the notes.
fn run(arguments: &[&str]) -> Result<(String, String), String> {
    let (mut results, mut notes) = (Vec::new(), Vec::new());
    let arguments = arguments.iter().map(OsString::from);
    tsv::run(arguments, &mut results, &mut notes).map_err(|error| error.to_string())?;
    Ok((String::from_utf8(results).unwrap(), String::from_utf8(notes).unwrap()))
}

/// Nulls, then integers, then text.
fn rank(field: &str) -> (u8, i64, &str) {
    match field.parse() {
        Ok(number) => (1, number, ""),
        Err(_) if field == r"\N" => (0, 0, ""),
        Err(_) => (2, 0, field),
    }
}

fn assert_answers_equal_brute_force(path: &Path, indexes: &[&[usize]], unindexed: usize) {
    let text = fs::read_to_string(path).unwrap();
    let rows: Vec<(&str, Vec<_>)> =
        text.lines().map(|line| (line, line.split('\t').map(rank).collect())).collect();
    let name =
        |columns: &[usize]| Vec::from_iter(columns.iter().map(|c| format!("c{c}"))).join(",");
    let mut arguments = vec![path.to_str().unwrap().to_owned()];
    arguments.extend(indexes.iter().flat_map(|columns| ["--index".into(), name(columns)]));

    let (rng, mut expected) = (&mut Rng::with_seed(1), Vec::new());
    for _ in 0..200 {
        let columns = [*rng.choice(indexes).unwrap(), &[unindexed]].concat();
        let (mut matching, mut conditions) = (Vec::from_iter(&rows), Vec::new());
        for _ in 0..rng.usize(1..6) {
            let column = *rng.choice(&columns).unwrap();
            // Mostly from a line that still matches, or few queries would have answers.
            let near = rng.choice(&matching).copied().filter(|_| rng.u8(..4) > 0);
            let (line, _) = near.unwrap_or(rng.choice(&rows).unwrap());
            let operand = line.split('\t').nth(column - 1).unwrap();
            let (symbol, rank) =
                (rng.choice(["<", "<=", "=", "=", ">=", ">"]).unwrap(), rank(operand));
            matching.retain(|(_, fields)| {
                symbol.contains(['<', '=', '>'][(fields[column - 1].cmp(&rank) as i8 + 1) as usize])
            });
            conditions.push(format!("c{column}{symbol}{operand}"));
        }
        arguments.extend(["--query".into(), conditions.join(",")]);
        expected.push((conditions.join(","), matching));
    }

    let (results, notes) = run(&Vec::from_iter(arguments.iter().map(String::as_str))).unwrap();
    assert_eq!(notes.lines().count(), expected.len());
    let mut results = results.lines();
    for ((query, matching), note) in expected.iter().zip(notes.lines()) {
        assert!(note.starts_with(&format!("{query}: {} found,", matching.len())), "{note}");
        assert!(
            results.by_ref().take(matching.len()).eq(matching.iter().map(|row| row.0)),
            "{note}"
        );
    }
    assert_eq!(results.next(), None);
    let routes = indexes.iter().map(|columns| format!("the index {}", name(columns)));
    for route in routes.chain(["a full scan".into()]) {
        let has_answered = |note: &str| note.ends_with(&route) && !note.contains(": 0 found");
        assert!(notes.lines().any(has_answered), "nothing was found by {route}");
    }
}

#[test]
fn answers_on_generated_data_equal_brute_force() {
    let directory = scratch();
    let path = directory.path().join("rows.tsv");
    fs::write(&path, tsv::generated()).unwrap();
    assert_answers_equal_brute_force(&path, &[&[1], &[8], &[5, 7], &[3, 8, 2]], 6);
}

#[test]
fn answers_on_ten_thousand_benchmark_rows_equal_brute_force() {
    let Some(data) = std::env::var_os("RIGHTLINK_TEST_DATA") else {
        return eprintln!("skipped: RIGHTLINK_TEST_DATA is not set");
    };
    let indexes: [&[usize]; 6] = [&[1], &[7], &[14], &[5, 8], &[16, 15], &[3, 4, 2]];
    assert_answers_equal_brute_force(
        &Path::new(&data).join("data/postgres/tenk.data"),
        &indexes,
        6,
    );
}

#[test]
fn with_no_arguments_it_queries_generated_data() {
    let (results, notes) = run(&[]).unwrap();
    assert!(results.starts_with("42\t"), "{results}");
    let expected = [
        "c1=42: 1 found, 1 fetched, by the index c1",
        "c2>4,c2>5,c2<=8: 3 found, 3 fetched, by the index c2",
        "c2>8,c2<5: 0 found, 0 fetched, by the index c2",
        "c5=3,c7>=90,c6=13,c1<500: 5 found, 20 fetched, by the index c5,c7",
        "c3=1,c7=99,c1<500: 5 found, 20 fetched, by the index c3,c4,c7",
    ];
    assert_eq!(Vec::from_iter(notes.lines()), expected);
}

#[test]
fn a_narrow_file_with_windows_line_ends_gets_the_defaults_that_fit() {
    let directory = scratch();
    let path = directory.path().join("narrow.tsv");
    fs::write(&path, "7\r\n42\r\n\\N").unwrap();
    assert_eq!(run(&[path.to_str().unwrap()]).unwrap().0, "42\n");
}

#[test]
fn bad_files_and_arguments_are_named_in_the_error() {
    let directory = scratch();
    let path = directory.path().join("rows.tsv");
    let file = path.to_str().unwrap();
    assert!(run(&[file]).unwrap_err().starts_with(&format!("{file}: No such file")));
    for (contents, arguments, expected) in [
        (&b""[..], &[][..], "rows.tsv: the file is empty"),
        (b"1\t2\n3\n", &[], "rows.tsv: line 2: expected 2 fields, and found 1"),
        (b"1\n\xFF\n", &[], "rows.tsv: line 2: stream did not contain valid UTF-8"),
        (b"1\t2", &["--query", "c3=1"], "`c3` is not a column: the file has c1 to c2"),
        (b"1\t2", &["--index", "c0"], "`c0` is not a column"),
        (b"1\t2", &["--query", "c1"], "`c1` is not a condition"),
        (b"1\t2", &["--index", "c1,c2,c1,c2"], "more than three columns"),
        (b"1\t2", &["--query"], "usage:"),
        (b"1\t2", &["another"], "usage:"),
    ] {
        fs::write(&path, contents).unwrap();
        let error = run(&[&[file], arguments].concat()).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}
