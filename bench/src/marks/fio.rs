//! What the device itself can do, according to fio.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use super::trials::{Rates, Trials};
use crate::{Error, Interrupt, console};

const FILE: &str = "fio.dat";
const CHUNK_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub(super) enum Job {
    BatchedRandomReads,
    OverwriteAndSync,
}

impl Job {
    /// The job's options, and the direction under which fio reports it.
    fn describe(self) -> (&'static [&'static str], &'static str) {
        match self {
            Self::BatchedRandomReads => (
                &[
                    "--rw=randread",
                    "--ioengine=io_uring",
                    "--iodepth=128",
                    "--iodepth_batch_submit=32",
                    // Refilling after fewer completions would shrink the submissions again.
                    "--iodepth_batch_complete_min=32",
                    "--norandommap",
                    "--randrepeat=0",
                ],
                "read",
            ),
            Self::OverwriteAndSync => {
                (&["--rw=write", "--ioengine=psync", "--fdatasync=1"], "write")
            }
        }
    }
}

pub(super) struct Fio {
    /// Where the file is, if fio is installed.
    directory: Option<PathBuf>,
    pub(super) file_bytes: u64,
}

impl Fio {
    /// Writes a file of about `bytes` in full: reads of a hole would never reach the device.
    pub(super) fn prepare(
        directory: &Path,
        bytes: u64,
        interrupt: &Interrupt,
    ) -> Result<Self, Error> {
        let chunks = bytes.div_ceil(CHUNK_BYTES as u64);
        let file_bytes = chunks * CHUNK_BYTES as u64;
        match Command::new("fio").arg("--version").output() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                console::print(
                    "\nfio is not installed (not on PATH), so the device is not measured.\n",
                )?;
                return Ok(Self { directory: None, file_bytes });
            }
            other => other.map_err(Error::io("run fio"))?,
        };
        let failed = || Error::io("write fio's file");
        let mut file = File::create(directory.join(FILE)).map_err(failed())?;
        let (mut chunk, mut rng) = (vec![0; CHUNK_BYTES], fastrand::Rng::new());
        for _ in 0..chunks {
            interrupt.check()?;
            rng.fill(&mut chunk);
            file.write_all(&chunk).map_err(failed())?;
        }
        file.sync_all().map_err(failed())?;
        Ok(Self { directory: Some(directory.to_owned()), file_bytes })
    }

    /// Adds the job's operations a second to `rates`, if fio is installed.
    pub(super) fn trial(&self, job: Job, trials: Trials, rates: &mut Rates) -> Result<(), Error> {
        let Some(directory) = &self.directory else { return Ok(()) };
        let (options, direction) = job.describe();
        let output = Command::new("fio")
            // A relative name, because fio gives colons in a path a meaning of its own.
            .current_dir(directory)
            .args(["--name=marks", "--bs=4k", "--direct=1", "--time_based", "--output-format=json"])
            .arg(format!("--filename={FILE}"))
            .arg(format!("--size={}", self.file_bytes))
            .arg(format!("--runtime={}ms", trials.length.as_millis()))
            .args(options)
            .output()
            .map_err(Error::io("run fio"))?;
        trials.interrupt.check()?;
        let rate = rate(&output.stdout, direction).filter(|_| output.status.success());
        rates.push(rate.ok_or_else(|| {
            let complaint = String::from_utf8_lossy(&output.stderr);
            let problem = format!("it gave no result ({}): {}", output.status, complaint.trim());
            Error::io("run fio")(io::Error::other(problem))
        })?);
        Ok(())
    }
}

fn rate(stdout: &[u8], direction: &str) -> Option<f64> {
    // Warnings may come before the JSON.
    let start = stdout.iter().position(|&byte| byte == b'{')?;
    let report: Value = serde_json::from_slice(&stdout[start..]).ok()?;
    let job = &report["jobs"][0];
    job[direction]["iops"].as_f64().filter(|&rate| rate > 0.0 && job["error"] == 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_clean_result_gives_a_rate() {
        let good = br#"note: x
            {"jobs": [{"error": 0, "read": {"iops": 118.5}, "write": {"iops": 0}}]}"#;
        assert_eq!((rate(good, "read"), rate(good, "write")), (Some(118.5), None));
        assert_eq!(rate(br#"{"jobs": [{"error": 5, "read": {"iops": 9}}]}"#, "read"), None);
        assert_eq!(rate(b"fio: engine not loadable", "read"), None);
    }
}
