//! Kernels, limits and file systems that refuse what the engine would rather have.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::process::Command;

use rightlink::{Backend, Caching, Db, Durability, Error, IoMethod, IoPolicy, Options};
use rustix::process::{Resource, Rlimit, Uid, geteuid, setrlimit};
use seccompiler::SeccompAction::{Allow, Errno};
use seccompiler::{SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompRule};

use crate::child::{self, assert_passes};
use crate::fixture::{assert_holds, fill, scratch, shuffled, tiny};

/// Creates a database larger than its cache, reopens it and reads it back.
fn round_trip(path: &Path) -> Backend {
    let db = tiny().open(path).unwrap();
    let mut model = fill(&db.table("t").unwrap(), shuffled(1, 1000), 300);
    let backend = db.backend();
    db.close().unwrap();
    let db = tiny().durability(Durability::Sync).open(path).unwrap();
    model.append(&mut fill(&db.table("t").unwrap(), 1000..1010, 300));
    assert_holds(&db.table("t").unwrap(), &model);
    assert_eq!(db.backend(), backend);
    backend
}

#[test]
fn a_refused_ring_is_reported_and_worker_threads_take_over() {
    let Some(role) = child::role() else {
        return ["setup EPERM", "setup ENOSYS", "enter EPERM"]
            .into_iter()
            .for_each(|role| assert_passes(child::again(role)));
    };
    let call =
        if role.starts_with("setup") { libc::SYS_io_uring_setup } else { libc::SYS_io_uring_enter };
    let (errno, cause) = if role.ends_with("EPERM") {
        (libc::EPERM, "seccomp")
    } else {
        (libc::ENOSYS, "built without")
    };
    child::filter([(call, Vec::new())].into(), Errno(errno as u32), Allow);

    let directory = scratch();
    let backend = round_trip(directory.path());
    assert_eq!(backend.method, IoMethod::Threads);
    assert!(backend.to_string().contains(cause), "{backend}");

    let path = directory.path().join("demanding");
    let error = tiny().io_policy(IoPolicy::RequireIoUring).open(&path).unwrap_err();
    assert!(matches!(error, Error::IoUringUnavailable { .. }) && error.to_string().contains(cause));
    assert!(!path.exists());

    // The filter is inherited, so these ordinary tests now run without rings too.
    let mut suite = Command::new(std::env::current_exe().unwrap());
    suite.args(["tables::", "edges::special", "stress::counter"]);
    assert_passes(suite);
}

#[test]
fn fifty_databases_open_for_a_user_who_may_lock_little_memory_or_none() {
    let Some(limit) = child::role() else {
        return ["65536", "0"].into_iter().for_each(|limit| assert_passes(child::again(limit)));
    };
    let limit = Some(limit.parse().unwrap());
    setrlimit(Resource::Memlock, Rlimit { current: limit, maximum: limit }).unwrap();
    // The build's directory may be closed to that user.
    let directory = tempfile::tempdir().unwrap();
    fs::set_permissions(directory.path(), fs::Permissions::from_mode(0o777)).unwrap();
    let as_user = || {
        if geteuid().is_root() {
            rustix::thread::set_thread_uid(Uid::from_raw(65534)).unwrap();
        }
        let mut open = Vec::new();
        for number in 0..50 {
            let db = tiny()
                .durability(Durability::Sync)
                .open(directory.path().join(number.to_string()))
                .unwrap();
            let table = db.table("t").unwrap();
            assert_holds(&table, &fill(&table, 0..3, 10));
            open.push(db);
        }
        round_trip(&directory.path().join("large"));
        for backend in
            open.iter().map(Db::backend).filter(|backend| backend.method == IoMethod::Threads)
        {
            let names_limit = backend.to_string().contains("RLIMIT_MEMLOCK");
            assert!(names_limit || backend.to_string().contains("seccomp"), "{backend}");
        }
    };
    std::thread::scope(|scope| scope.spawn(as_user).join().unwrap());
}

#[test]
fn a_file_system_that_refuses_direct_io_gets_buffered_files() {
    if child::role().is_none() {
        return assert_passes(child::again("refusing"));
    }
    let argument = |index, op, value| {
        SeccompCondition::new(index, SeccompCmpArgLen::Dword, op, value).unwrap()
    };
    let direct = libc::O_DIRECT as u64;
    let sets_flags = argument(1, SeccompCmpOp::Eq, libc::F_SETFL as u64);
    let rule =
        SeccompRule::new(vec![sets_flags, argument(2, SeccompCmpOp::MaskedEq(direct), direct)]);
    child::filter(
        [(libc::SYS_fcntl, vec![rule.unwrap()])].into(),
        Errno(libc::EINVAL as u32),
        Allow,
    );

    let backend = round_trip(scratch().path());
    assert_eq!(backend.caching, Caching::Buffered);
    assert!(!backend.fallbacks.is_empty());
}

#[test]
fn where_room_cannot_be_allocated_the_log_has_no_holes() {
    if child::role().is_none() {
        return assert_passes(child::again("no fallocate"));
    }
    child::filter(
        [(libc::SYS_fallocate, Vec::new())].into(),
        Errno(libc::EOPNOTSUPP as u32),
        Allow,
    );
    let directory = scratch();
    let db = Options::new().io_policy(IoPolicy::Threads).open(directory.path()).unwrap();
    fill(&db.table("t").unwrap(), 0..60, 200_000);
    let in_use = db.stats().log_file_size;
    let files = fs::read_dir(directory.path()).unwrap().map(Result::unwrap);
    let segments = files.filter(|file| file.file_name().to_string_lossy().contains(".log."));
    let taken: u64 = segments.map(|file| file.metadata().unwrap().blocks() * 512).sum();
    assert!(in_use > 12_000_000 && taken >= in_use, "{taken} of {in_use} bytes");
}

#[test]
fn tmpfs_is_reported_as_buffered() {
    let Ok(directory) = tempfile::tempdir_in("/dev/shm") else {
        return eprintln!("skipped: /dev/shm cannot be written");
    };
    let backend = round_trip(directory.path());
    assert!(
        backend.caching == Caching::Buffered && backend.to_string().contains("tmpfs"),
        "{backend}"
    );
}

#[test]
fn a_database_works_on_an_overlay() {
    if let Some(merged) = child::role() {
        round_trip(&Path::new(&merged).join("db"));
        return;
    }
    let directory = scratch();
    for name in ["lower", "upper", "work", "merged"] {
        fs::create_dir(directory.path().join(name)).unwrap();
    }
    // The mount lives in a namespace of its own, and ends with the child.
    let in_overlay = |command: &[String]| {
        let script = r#"mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work none merged && exec "$@""#;
        let mut unshare = Command::new("unshare");
        unshare
            .current_dir(directory.path())
            .args(["--mount", "sh", "-c", script, "sh"])
            .args(command);
        child::with_role(&mut unshare, "merged")
    };
    if !in_overlay(&["true".into()]).output().is_ok_and(|output| output.status.success()) {
        return eprintln!("skipped: mounting an overlay needs root");
    }
    assert_passes(in_overlay(&child::this_test()));
    assert!(directory.path().join("upper/db/rightlink.control").exists());
}
