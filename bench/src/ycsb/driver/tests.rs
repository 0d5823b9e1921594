use super::*;
use crate::store::memory::Memory;
use crate::ycsb::{Properties, Stock};

const CLIENTS: [&str; 3] = ["threadcount=1", "threadcount=3", "threadcount=3 rightlink.tasks=50"];

fn go(store: &Arc<Memory>, stock: Stock, phase: Phase, words: &str) -> Report {
    let mut properties = Properties::from_words(words);
    stock.fill_in(&mut properties);
    let config = Config::new(&properties).unwrap();
    let mut observed = 0;
    let observe = |progress: &Progress| observed = progress.operations;
    let report = drive(store, &config, phase, &Interrupt::default(), observe).unwrap();
    assert_eq!((observed, Arc::strong_count(store)), (report.operations, 1));
    report
}

fn loaded(words: &str) -> Arc<Memory> {
    let store = Arc::default();
    go(&store, Stock::A, Phase::Load, words).check().unwrap();
    store
}

fn count(report: &Report, series: &str) -> u64 {
    report.series(series).map_or(0, |series| series.latency.len())
}

fn returns(report: &Report, series: &str) -> Vec<(&'static str, u64)> {
    report.series(series).unwrap().returns.clone()
}

#[test]
fn the_load_inserts_each_ordinal_once() {
    for clients in CLIENTS {
        let words = "insertorder=ordered zeropadding=4 insertstart=100 insertcount=500";
        let store = loaded(&format!("{words} {clients}"));
        let state = store.0.lock();
        let expected = (100..600).map(|ordinal| format!("user{ordinal:04}").into_bytes());
        assert!(state.records.keys().cloned().eq(expected));
        assert_eq!(state.puts, 500);
    }
}

#[test]
fn every_stock_workload_reports_exactly_what_the_store_saw() {
    for (stock, clients) in Stock::ALL.iter().flat_map(|&s| CLIENTS.map(|c| (s, c))) {
        let words = format!("dataintegrity=true operationcount=2000 {clients}");
        let store = loaded(&words);
        let report = go(&store, stock, Phase::Run, &words);
        report.check().unwrap();
        let [reads, updates, inserts, scans, both] =
            ["READ", "UPDATE", "INSERT", "SCAN", "READ-MODIFY-WRITE"].map(|s| count(&report, s));
        assert_eq!((report.operations, reads + updates + inserts + scans - both), (2000, 2000));
        assert_eq!(count(&report, "VERIFY"), reads);
        assert_eq!(count(&report, "SCAN-LATENCY-PER-RECORD"), scans);
        assert_eq!(report.counters, [("puts", updates + inserts)]);

        let state = store.0.lock();
        assert_eq!(state.gets, reads + updates);
        assert_eq!(state.records.len() as u64, 1000 + inserts);
        assert!((40 * scans..=60 * scans).contains(&state.scanned));
        let (minority, range) = match stock {
            Stock::A => (updates, 850..1150),
            Stock::B => (updates, 40..170),
            Stock::C => (2000 - reads, 0..1),
            Stock::D | Stock::E => (inserts, 40..170),
            Stock::F => (both, 850..1150),
        };
        assert!(range.contains(&minority), "{stock:?}: {minority}");
    }
}

#[test]
fn tasks_have_their_operations_in_flight_together() {
    assert_eq!(loaded("rightlink.tasks=100").0.lock().most_waiting_puts, 100);
}

#[test]
fn wrong_data_is_counted_under_verify() {
    let words = "dataintegrity=true requestdistribution=sequential";
    let store = loaded(words);
    *store.0.lock().records.values_mut().next().unwrap().last_mut().unwrap() ^= 1;
    let report = go(&store, Stock::C, Phase::Run, words);
    assert_eq!(returns(&report, "READ"), [("OK", 1000)]);
    assert_eq!(returns(&report, "VERIFY"), [("OK", 999), ("UNEXPECTED_STATE", 1)]);
    assert_eq!(report.check().unwrap_err().exit_status(), 1);

    // The update repairs the record, but what the read returned is still what is checked.
    let words = format!("{words} readproportion=0 writeallfields=true");
    let report = go(&store, Stock::F, Phase::Run, &words);
    assert_eq!(returns(&report, "VERIFY"), [("OK", 999), ("UNEXPECTED_STATE", 1)]);
    go(&store, Stock::F, Phase::Run, &words).check().unwrap();
}

#[test]
fn missing_records_fail_and_are_not_written() {
    let store = Arc::default();
    let words = "dataintegrity=true readproportion=0";
    let report = go(&store, Stock::F, Phase::Run, words);
    assert_eq!(returns(&report, "READ"), [("NOT_FOUND", 1000)]);
    assert_eq!(returns(&report, "UPDATE"), [("NOT_FOUND", 1000)]);
    assert_eq!(returns(&report, "VERIFY"), [("ERROR", 1000)]);
    assert_eq!((count(&report, "READ"), count(&report, "READ-FAILED")), (0, 1000));
    let report = go(&store, Stock::E, Phase::Run, "insertproportion=0");
    assert_eq!(returns(&report, "SCAN"), [("NOT_FOUND", 1000)]);
    assert_eq!(store.0.lock().puts, 0);
}

#[test]
fn values_that_are_not_records_are_errors() {
    let store = loaded("");
    store.0.lock().records.values_mut().for_each(|value| value.truncate(50));
    let report = go(&store, Stock::A, Phase::Run, "scanproportion=0.5");
    for series in ["READ", "UPDATE", "SCAN"] {
        assert!(matches!(returns(&report, series)[..], [("ERROR", _)]));
    }
}

#[test]
fn a_failed_load_stops_retries_or_keeps_going_as_asked() {
    let retry = "core_workload_insertion_retry_limit=2 core_workload_insertion_retry_interval=0";
    let keep_going = "core_workload_insertion_keep_going_on_error=true";
    for (words, errors, records) in [("", 1, 0), (retry, 2, 1000), (keep_going, 2, 998)] {
        let store = Arc::<Memory>::default();
        store.0.lock().failing_puts = 2;
        let report = go(&store, Stock::A, Phase::Load, words);
        assert_eq!(count(&report, "INSERT-FAILED"), errors);
        assert_eq!(store.0.lock().records.len(), records);
        let message = report.check().unwrap_err().to_string();
        assert!(message.ends_with("INSERT of user6284781860667377211: the disk is on fire"));
    }
}

#[test]
fn the_rate_never_exceeds_the_target() {
    let store = loaded("");
    for (clients, spin) in CLIENTS.iter().flat_map(|c| [(c, false), (c, true)]) {
        let words = format!("operationcount=60 target=1000 spin.sleep={spin} {clients}");
        let report = go(&store, Stock::C, Phase::Run, &words);
        assert_eq!(report.operations, 60);
        assert!(report.throughput() <= 1000.0, "{words}: {}", report.throughput());
    }
}

#[test]
fn a_stall_counts_against_every_operation_that_it_delayed() {
    for tasks in [0, 4] {
        let store = loaded("");
        store.0.lock().stall = Duration::from_millis(300);
        let words = "operationcount=100 target=1000 measurement.interval=both";
        let report = go(&store, Stock::C, Phase::Run, &format!("{words} rightlink.tasks={tasks}"));
        assert!(report.series("READ").unwrap().percentile_micros(50.0) < 200_000.0);
        assert!(report.series("Intended-READ").unwrap().percentile_micros(0.0) >= 199_000.0);
    }
}

#[test]
fn the_time_limit_ends_an_unlimited_run_even_in_a_long_wait() {
    let store = loaded("");
    for words in ["rightlink.tasks=8", "threadcount=200 target=1"] {
        let words = format!("operationcount=0 maxexecutiontime=1 {words}");
        let report = go(&store, Stock::C, Phase::Run, &words);
        assert!((1..60).contains(&report.runtime.as_secs()));
    }
}
