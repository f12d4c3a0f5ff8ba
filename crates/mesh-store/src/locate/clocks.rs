//! Compares this node's clock with those of the others, and logs a large skew.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use crate::disk::timestamps::undo_lead;
use crate::locate::locator::Locator;
use crate::wire::notice::{Inquiry, InquiryKind};

const REVIEW: Duration = Duration::from_secs(1);
/// Every this many reviews, the next [`PROBED`] members in turn are asked for their time.
const REVIEWS_PER_PROBE: usize = 10;
const PROBED: usize = 2;
/// A skew of more microseconds than this is logged.
const NOTABLE: i64 = 5_000_000;

/// Reviews the clock once a second, for as long as the node runs.
pub(crate) async fn compare_clocks(locator: Arc<Locator>) {
    let (clock, mut logged) = (&locator.base.clock, 0_i64);
    for round in 1_usize.. {
        sleep(REVIEW).await;
        clock.review();
        if round % REVIEWS_PER_PROBE == 0 {
            let members = locator.base.context.live_members();
            let first = round / REVIEWS_PER_PROBE * PROBED % members.len().max(1);
            let probed = members.iter().cycle().skip(first).take(PROBED.min(members.len()));
            let ask =
                |node: &_| locator.inquire(*node, Inquiry::new(&[], 0, InquiryKind::Holdings));
            let _ = timeout(REVIEW, join_all(probed.map(ask))).await;
        }
        let skew = Some(clock.skew()).filter(|skew| skew.abs() > NOTABLE).unwrap_or(0);
        if skew.abs_diff(logged) > NOTABLE.unsigned_abs() {
            match skew {
                0 => tracing::info!("this machine's clock agrees with the other nodes' again"),
                _ => tracing::warn!(
                    "this machine's clock has a skew of {:+} s; set it, since timestamps and max_age go by it",
                    skew / 1_000_000
                ),
            }
            logged = skew;
        }
        undo_lead(clock, locator.base.storage.as_ref().map(|storage| &storage.own)).await;
    }
}
