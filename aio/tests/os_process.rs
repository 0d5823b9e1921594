//! The real host under conditions that affect a whole process, each in a forked child.

use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Mutex;

use rightlink_aio::os::{IoPolicy, OsHost};
use rightlink_aio::{ALIGNMENT, Access, Buffer, Disk, File, Op, OpenMode, Result};
use rustix::process::{Pid, Resource, Rlimit, WaitOptions, getuid, setrlimit, waitpid};

unsafe extern "C" {
    fn fork() -> i32;
    safe fn setuid(user: u32) -> i32;
    safe fn _exit(status: i32) -> !;
}

const NOBODY: u32 = 65534;

/// A fork must not catch another test's thread holding a lock.
static ALONE: Mutex<()> = Mutex::new(());

/// Whether `test` passes in a child. The caller holds `ALONE`, and has no host open.
fn passes_in_a_child(test: impl FnOnce()) -> bool {
    // SAFETY: the other threads are only waiting, so the child needs no lock that they hold.
    let Some(child) = Pid::from_raw(unsafe { fork() }) else {
        _exit(catch_unwind(AssertUnwindSafe(test)).is_err().into());
    };
    let ended = waitpid(Some(child), WaitOptions::empty()).expect("it is our child");
    ended.is_some_and(|(_, status)| status.exit_status() == Some(0))
}

fn open(path: &Path) -> Result<(Disk, File)> {
    let disk = OsHost::open(path, Access::ReadWrite, IoPolicy::PreferIoUring)?;
    let file = disk.open("file", OpenMode::Fresh)?;
    Ok((disk, file))
}

/// Makes each kind of request, and gives the byte that it reads back.
fn round_trip((disk, file): &(Disk, File), byte: u8) -> Result<u8> {
    disk.block_on(async {
        let mut block = Buffer::zeroed(ALIGNMENT);
        block.fill(byte);
        disk.allocate(file, 0, ALIGNMENT as u64).await?;
        let block = disk.transfer(file, Op::Write { offset: 0 }, block).await?;
        disk.transfer(file, Op::WriteDurably { offset: 0 }, block).await?;
        disk.sync(file).await?;
        Ok(disk.read(file, 0, ALIGNMENT).await?[0])
    })
}

#[test]
fn a_forked_child_does_not_use_the_ring_of_its_parent() {
    let _alone = ALONE.lock();
    let path = tempfile::tempdir().unwrap();
    let use_a_host =
        |byte| assert_eq!(round_trip(&open(path.path()).unwrap(), byte).unwrap(), byte);
    use_a_host(1);
    assert!(passes_in_a_child(|| use_a_host(2)));
    use_a_host(3);
}

#[test]
fn a_forked_child_closes_no_descriptor_that_it_inherits() {
    let _alone = ALONE.lock();
    let path = tempfile::tempdir().unwrap();
    round_trip(&open(path.path()).unwrap(), 1).unwrap();
    let target = |number: &i32| fs::read_link(format!("/proc/self/fd/{number}")).ok();
    let inherited: Vec<_> = (0..256).filter_map(|it| Some((it, target(&it)?))).collect();
    assert!(passes_in_a_child(|| {
        let opened = open(path.path()).unwrap();
        // It makes no request, so no new ring can take the number of the old.
        opened.0.block_on(async {});
        assert!(inherited.iter().all(|(number, was)| target(number).as_ref() == Some(was)));
    }));
}

#[test]
fn requests_succeed_when_the_kernel_may_start_no_worker() {
    let _alone = ALONE.lock();
    let path = tempfile::tempdir().unwrap();
    assert!(passes_in_a_child(|| {
        let opened = open(path.path()).unwrap();
        // The limit does not bind root.
        assert!(!getuid().is_root() || setuid(NOBODY) == 0);
        setrlimit(Resource::Nproc, Rlimit { current: Some(0), maximum: Some(0) }).unwrap();
        assert_eq!(round_trip(&opened, 7).unwrap(), 7);
    }));
}
