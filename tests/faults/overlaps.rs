//! Long tasks that overlap: none may starve another, or take its work for a failure.

use std::sync::Arc;

use rightlink_aio::sim::Hold;
use rightlink_bufmgr::{Check, DATA_FILE};

use crate::page_rig::PageRig;
use crate::rig::{PAGE, Started};

#[test]
fn a_check_ignores_a_read_from_a_part_of_the_file_that_has_been_cut_off_since() {
    let (mut pool, pages) = PageRig::new(1, 200);
    let (rig, shared) = (pool.rig.clone(), Arc::clone(&pool.pool));
    let slots = pages.iter().filter_map(|page| shared.placement(*page)?.2);
    let last = u64::from(slots.max().unwrap().0) * PAGE as u64;
    rig.sim.hold(Hold::BeforeEffect, move |io| {
        io.is_read() && &*io.file == DATA_FILE && io.range().unwrap().start == last
    });
    let check = Started::on(pool.pool.disk(), async move {
        let wanted = Arc::new(());
        Check::new(&shared, Arc::downgrade(&wanted)).finish().await
    });
    rig.run_until(|| !rig.sim.held().is_empty());

    pages[1..].iter().for_each(|page| pool.free(*page));
    pool.pool.disk().block_on(pool.pool.shrink(Arc::default())).unwrap();
    assert!(rig.sim.read(DATA_FILE).unwrap().len() as u64 <= last);
    rig.sim.release_all();
    assert_eq!(check.finish(&rig).unwrap().damage, []);
}
