//! The `marks` subcommand, at its smallest size.

#![cfg(feature = "marks")]

use std::process::Command;

#[test]
fn without_fio_the_other_ratios_are_still_measured() {
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_rightlink-bench"))
        .args(["marks", "--records", "100000", "--seconds", "0.05"])
        .current_dir(&directory)
        .env("PATH", directory.path())
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let stdout = String::from_utf8(output.stdout).unwrap();
    assert!(stdout.contains("fio is not installed"), "{stdout}");
    let ratios: Vec<_> = stdout.lines().filter(|line| line.contains("ratio:")).collect();
    assert_eq!(ratios.len(), 5, "{stdout}");
    for line in ratios {
        let ratio = line.rsplit(' ').next().unwrap().parse::<f64>();
        assert_eq!(ratio.is_ok_and(f64::is_finite), !line.contains("fio"), "{line}");
    }
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
}
