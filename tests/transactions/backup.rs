//! Backups that are taken while batches move amounts between accounts.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use rightlink::{Durability, points};
use tempfile::TempDir;

use crate::fixture::{Visits, checked, noise, scratch, size, tiny};
use crate::paused::Paused;
use crate::world::{State, World, Write};

const TELLERS: u8 = 4;
const ACCOUNTS: u8 = 60;
const OPENING_BALANCE: u8 = 4;

/// Has accounts of its own, since a batch cannot read. Its batches follow from its number.
struct Teller {
    number: u8,
    rng: Rng,
    balances: [u8; ACCOUNTS as usize],
    batches: u64,
}

impl Teller {
    fn new(number: u8) -> Self {
        let (rng, balances) = (Rng::with_seed(number.into()), [OPENING_BALANCE; ACCOUNTS as usize]);
        Self { number, rng, balances, batches: 0 }
    }

    /// The first opens the accounts, and each later one moves an amount. Each counts itself.
    fn next_batch(&mut self) -> Vec<Write> {
        let mut writes = Vec::new();
        if self.batches == 0 {
            (0..ACCOUNTS).for_each(|account| self.set(account, OPENING_BALANCE, &mut writes));
        } else {
            let (from, to) = (self.rng.u8(..ACCOUNTS), self.rng.u8(..ACCOUNTS));
            let amount = self.rng.u8(..=self.balances[usize::from(from)]);
            self.set(from, self.balances[usize::from(from)] - amount, &mut writes);
            self.set(to, self.balances[usize::from(to)] + amount, &mut writes);
        }
        self.batches += 1;
        writes.push(Write::PutFolded(vec![self.number], self.batches.to_be_bytes().into()));
        writes
    }

    fn set(&mut self, account: u8, new: u8, writes: &mut Vec<Write>) {
        let old = std::mem::replace(&mut self.balances[usize::from(account)], new);
        let id = self.number * ACCOUNTS + account;
        writes.extend([
            Write::Put(vec![id], [vec![new], noise(self.batches, 900)].concat()),
            Write::Remove(vec![old], id.into()),
            Write::Insert(vec![new], id.into()),
            Write::Unplace((id, old), id.into()),
            Write::Place((id, new), id.into()),
        ]);
    }
}

fn open_accounts(world: &World) -> Vec<Teller> {
    let mut tellers: Vec<_> = (0..TELLERS).map(Teller::new).collect();
    tellers.iter_mut().for_each(|teller| world.batch(&teller.next_batch()).commit().unwrap());
    tellers
}

/// Checks that a copy has a whole number of each teller's batches, and says how many.
fn audit(copy: &World) -> Vec<u64> {
    checked(&copy.db);
    let (found, mut expected) = (copy.state(), State::default());
    let total: u32 = found.table.values().map(|value| u32::from(value[0])).sum();
    assert_eq!(total, u32::from(TELLERS * ACCOUNTS) * u32::from(OPENING_BALANCE));
    let count = |number| u64::from_be_bytes(found.folded[&vec![number]][..].try_into().unwrap());
    for mut teller in (0..TELLERS).map(Teller::new) {
        for _ in 0..count(teller.number) {
            expected = expected.after(&teller.next_batch()).unwrap();
        }
    }
    assert_eq!(found, expected);
    (0..TELLERS).map(count).collect()
}

/// Opens a copy only for reading and then for writing, which must come to the same.
fn restore(directory: &TempDir, visits: &Visits) -> Vec<u64> {
    let read = audit(&World::of(tiny().read_only(true).open(directory.path()).unwrap()));
    assert_eq!(audit(&World::of(visits.open(directory, &tiny()))), read);
    read
}

/// Stops the threads even if the test fails.
struct Stopper<'a>(&'a AtomicBool);

impl Drop for Stopper<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn a_backup_amid_batches_and_checkpoints_keeps_the_total_and_all_that_was_acknowledged() {
    for durability in [Durability::Sync, Durability::Deferred] {
        let directory = scratch();
        let world = &World::of(tiny().durability(durability).open(directory.path()).unwrap());
        let (stop, acknowledged) =
            (&AtomicBool::new(false), [1; TELLERS as usize].map(AtomicU64::new));
        let counts = || acknowledged.each_ref().map(|count| count.load(SeqCst));
        let copies: Vec<_> = thread::scope(|scope| {
            let _stopper = Stopper(stop);
            let mut threads = Vec::new();
            for (mut teller, count) in open_accounts(world).into_iter().zip(&acknowledged) {
                threads.push(scope.spawn(move || {
                    while !stop.load(SeqCst) {
                        world.batch(&teller.next_batch()).commit().unwrap();
                        count.store(teller.batches, SeqCst);
                    }
                }));
            }
            scope.spawn(|| {
                while !stop.load(SeqCst) {
                    world.db.checkpoint().unwrap();
                }
            });
            let back_up = |_| {
                let earlier = counts();
                while counts().iter().zip(earlier).any(|(now, then)| *now < then + 5) {
                    assert!(!threads.iter().any(|thread| thread.is_finished()));
                    thread::sleep(Duration::from_millis(1));
                }
                let (copy, before) = (scratch(), counts());
                world.db.backup(copy.path()).unwrap();
                (copy, before)
            };
            (0..size(3, 50)).map(back_up).collect()
        });
        for (copy, before) in copies {
            let held = restore(&copy, &Visits::default());
            assert!(held.iter().zip(before).all(|(held, due)| *held >= due), "{held:?} {before:?}");
        }
        assert_eq!(audit(world), counts());
    }
}

#[test]
fn a_backup_that_catches_a_commit_half_applied_has_all_of_it() {
    let (world, visits, _directory) = World::watched();
    let mut tellers = open_accounts(&world);
    let stages = [points::VALIDATED, points::PUBLISHED, points::CHANGE_APPLIED, points::APPLIED];
    for (point, earlier) in stages.into_iter().zip(1..) {
        let batch = world.batch(&tellers[0].next_batch());
        let (commit, copy) = (Paused::at(&visits, point, || batch.commit()), scratch());
        world.db.backup(copy.path()).unwrap();
        commit.finish().unwrap();
        let (restoring, has_it) = (Visits::default(), point != points::VALIDATED);
        assert_eq!(restore(&copy, &restoring), [earlier + u64::from(has_it), 1, 1, 1], "{point:?}");
        assert_eq!(restoring.count(points::ROLLING_FORWARD) > 0, has_it, "{point:?}");
    }
}
