//! Power loss under a real file system, in an image file of the run's own.
//!
//! The shutdown call makes ext4 or XFS drop its dirty pages and its unwritten journal. The command
//! runs in a mount namespace of its own, so the mount and its loop device end with the process,
//! however that ends.

use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs, io, thread};

use super::{Aftermath, Machine, scratch_in, torment};
use crate::Error;
use crate::torture::campaign::Setback;
use crate::torture::report::Tally;

const CUTS_PER_RUN: u64 = 12;

/// XFS takes no less than 300 MB. The image is sparse.
const IMAGE_BYTES: u64 = 512 << 20;

const LOOP_MAJOR: u32 = 7;

/// Written just before each cut and never synced, to show that the cut loses something.
const CANARY: &[u8] = &[0xca; 8192];

/// A dead process's rings keep its files open for a moment.
const UNMOUNT_PATIENCE: Duration = Duration::from_secs(20);

const CONFINE: [&str; 3] = ["--mount", "--propagation", "private"];

/// Replaces this process with the same command in a new mount namespace, or says why it cannot.
pub(in crate::torture) fn restart_confined() -> Error {
    let restart = || {
        if !rustix::process::geteuid().is_root() {
            return Err(io::Error::other("it needs root, to mount an image file"));
        }
        tool("unshare", CONFINE.into_iter().chain(["true"]))?;
        let mut command = Command::new("unshare");
        command.args(CONFINE).arg(env::current_exe()?).args(env::args_os().skip(1));
        Ok(command.arg("--confined").exec())
    };
    cannot_run(restart().unwrap_or_else(|error| error))
}

fn cannot_run(why: io::Error) -> Error {
    format!("the power mode cannot run here: {why}").into()
}

/// One run: on ext4 if the seed is even, and on XFS if it is odd.
pub(in crate::torture) fn cut_power(
    seed: u64,
    dir: &Path,
    alive: impl Fn(),
) -> Result<Tally, Setback> {
    let (system, cut) = match seed % 2 {
        0 => ("ext4", "power cut on ext4"),
        _ => ("xfs", "power cut on XFS"),
    };
    let scratch = scratch_in(dir)?;
    let image = Image::create(scratch.path(), system, cut);
    let mut image = image.map_err(|error| Setback::Harness(cannot_run(error)))?;
    let path = image.mount_point.join("db");
    let tally = torment(&mut image, &path, seed, CUTS_PER_RUN, alive)?;
    if image.canaries_lost == 0 {
        let why = io::Error::other(format!("cutting off {system} never lost unsynced data"));
        return Err(Setback::Harness(cannot_run(why)));
    }
    Ok(tally)
}

struct Image {
    file: PathBuf,
    mount_point: PathBuf,
    system: &'static str,
    /// What to call a cut in the report.
    cut: &'static str,
    mounted: bool,
    canaries_lost: u64,
}

impl Image {
    fn create(dir: &Path, system: &'static str, cut: &'static str) -> io::Result<Self> {
        let dir = dir.canonicalize()?;
        let (file, mount_point) = (dir.join("image"), dir.join("mount"));
        tool("xfs_io", ["-V"])?;
        fs::create_dir(&mount_point)?;
        fs::File::create_new(&file)?.set_len(IMAGE_BYTES)?;
        tool(&format!("mkfs.{system}"), [OsStr::new("-q"), file.as_ref()])?;
        let mut image = Self { file, mount_point, system, cut, mounted: false, canaries_lost: 0 };
        image.mount()?;
        Ok(image)
    }

    /// The loop device is one that detaches itself when it is unmounted.
    fn mount(&mut self) -> io::Result<()> {
        let options = ["-t", self.system, "-o", "loop"].map(OsStr::new);
        tool("mount", options.into_iter().chain([self.file.as_ref(), self.mount_point.as_ref()]))?;
        self.mounted = true;
        Ok(())
    }

    fn unmount(&mut self) -> io::Result<()> {
        let deadline = Instant::now() + UNMOUNT_PATIENCE;
        while self.mounted {
            match tool("umount", [&self.mount_point]) {
                Ok(()) => self.mounted = false,
                Err(error) if Instant::now() > deadline => return Err(error),
                Err(_) => thread::sleep(Duration::from_millis(20)),
            }
        }
        Ok(())
    }

    /// The shutdown acts on whichever file system holds the path, so there must be no doubt.
    fn check_is_ours(&self) -> io::Result<()> {
        let device = fs::metadata(&self.mount_point)?.dev();
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        let backing =
            fs::read_to_string(format!("/sys/dev/block/{major}:{minor}/loop/backing_file"));
        if major == LOOP_MAJOR && backing.is_ok_and(|path| Path::new(path.trim_end()) == self.file)
        {
            return Ok(());
        }
        Err(io::Error::other("the mount point is not on the run's own image; nothing was cut off"))
    }

    fn canary(&self) -> PathBuf {
        self.mount_point.join("canary")
    }
}

impl Machine for Image {
    fn strike(&mut self) -> Result<Aftermath, Setback> {
        self.check_is_ours()?;
        fs::write(self.canary(), CANARY)?;
        let command = ["-x", "-c", "shutdown"].map(OsStr::new);
        tool("xfs_io", command.into_iter().chain([self.mount_point.as_ref()]))?;
        if fs::write(self.mount_point.join("probe"), CANARY).is_ok() {
            let why = io::Error::other("the file system works on after its shutdown");
            return Err(Setback::Harness(cannot_run(why)));
        }
        Ok(Aftermath::FilesFail)
    }

    fn restart(&mut self, tally: &mut Tally) -> Result<(), Setback> {
        self.unmount()?;
        self.mount()?;
        tally.note(self.cut);
        if !fs::read(self.canary()).is_ok_and(|bytes| bytes == CANARY) {
            self.canaries_lost += 1;
            tally.note("cut that lost an unsynced file");
        }
        match fs::remove_file(self.canary()) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
            _ => Ok(()),
        }
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        // If this fails, the mount still ends with the namespace.
        let _ = self.unmount();
    }
}

fn tool(name: &str, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> io::Result<()> {
    let output = Command::new(name).args(args).output();
    let output = output.map_err(|error| io::Error::other(format!("`{name}`: {error}")))?;
    if output.status.success() {
        return Ok(());
    }
    Err(io::Error::other(format!("`{name}`: {}", String::from_utf8_lossy(&output.stderr).trim())))
}
