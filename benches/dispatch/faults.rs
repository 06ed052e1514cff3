//! The fault runner's long run, and the soak.

use std::fmt::Debug;
use std::time::{Duration, Instant};

use crate::Options;
use crate::support::faults::{Fault, Layout, Length, Order, Run};

fn conclude(run: Run) {
    let report = run.finish();
    println!("{report}");
    assert!(report.is_sound());
}

/// Those that `--only` names, or all if it names none of them.
fn chosen<T: Copy + Debug>(all: &[T], options: &Options) -> Vec<T> {
    let named = Vec::from_iter(all.iter().copied().filter(|one| options.only.contains(&format!("{one:?}"))));
    if named.is_empty() { all.to_vec() } else { named }
}

/// Every fault on every layout, again and again until the time is up.
pub fn run(options: &Options) {
    for layout in chosen(&[Layout::Embedded, Layout::OneNode, Layout::Cluster], options) {
        let order = if options.ordered { Order::Kept } else { Order::Unused };
        let mut faults = chosen(&Fault::all_for(layout), options);
        // A delivery limit makes dead letters of the jobs that wait behind a stuck key.
        faults.retain(|&fault| !(options.ordered && fault == Fault::DeliveryLimit));
        println!("faults: {layout:?}, seed {}", options.seed);
        let (mut run, began) = (Run::start(layout, options.seed, Length::Long, order, ""), Instant::now());
        loop {
            run.suffer_each(&faults, true);
            if began.elapsed().as_secs() >= 60 * options.minutes.unwrap_or(5) {
                break conclude(run);
            }
        }
    }
}

/// A cluster that loses one node after another.
pub fn nodes(options: &Options) {
    let faults = chosen(&Fault::OF_NODES, options);
    let order = if options.ordered { Order::Kept } else { Order::Unused };
    let (mut run, began) =
        (Run::start(Layout::Cluster, options.seed, Length::Long, order, ""), Instant::now());
    while began.elapsed().as_secs() < 60 * options.minutes.unwrap_or(5) {
        run.suffer_each(&faults, false);
    }
    conclude(run);
}

/// One process throughout, with a few faults each minute that it lives through.
pub fn soak(options: &Options) {
    let (mut run, began) =
        (Run::start(Layout::OneNode, options.seed, Length::Long, Order::Unused, ""), Instant::now());
    let faults = [&Fault::OF_RECEIVERS[..], &[Fault::Reload, Fault::Cut]].concat();
    for (minute, faults) in (1..=options.minutes.unwrap_or(20)).zip(faults.chunks(3).cycle()) {
        run.suffer_each(faults, false);
        std::thread::sleep(Duration::from_secs(60 * minute).saturating_sub(began.elapsed()));
        let process = run.stage.copies[0].process.as_ref().unwrap();
        println!(
            "soak: minute {minute:2}: {:.1} MiB, {} open files",
            process.mib("VmRSS"),
            process.open_files()
        );
    }
    conclude(run);
}
