//! Fills a lane's attempt up to a batch, and takes back a batch that is split.

use super::{AttemptTicket, Lane};
use crate::core::batch::{self, Batch, MAX_BATCH_BYTES};
use crate::core::job::Job;
use crate::core::share::Capacity;
use crate::core::store::{LeasedJob, LeasedJobs};
use crate::core::time::Tick;

impl Lane {
    pub fn batch_of(&self, job: &Job) -> Option<Batch> {
        let settings = job.named.as_ref().map_or(&self.destination, |named| &named.settings);
        settings.batch.filter(|batch| batch.takes(job))
    }

    /// Takes the jobs that go with the one whose attempt has just begun. A probe goes alone.
    pub fn fill_batch(
        &mut self,
        (first, ticket): (&LeasedJob, &mut AttemptTicket),
        batch: Batch,
        capacity: &Capacity,
        is_over: impl Fn(&LeasedJob) -> bool,
        now: Tick,
    ) -> LeasedJobs {
        if ticket.probes_host || ticket.probes_url {
            return Vec::new();
        }
        // A job's size is that of its whole message, so this counts more than the body and its comma.
        let (mut lane_bytes, room) = capacity.room_in_batch(ticket.class);
        let mut body_bytes = MAX_BATCH_BYTES.saturating_sub(first.job.request.body.len() + 2);
        let fits = |other: &LeasedJob| {
            let left = lane_bytes
                .checked_sub(other.receipt.size())
                .zip(body_bytes.checked_sub(other.job.request.body.len() + 1));
            let left = left.filter(|_| batch::can_share(&first.job, &other.job) && !is_over(other));
            left.inspect(|&left| (lane_bytes, body_bytes) = left).is_some()
        };
        // A queue that has run out says nothing of how large batches can be.
        let gain = |taken: usize, left: usize| if left == 0 { batch.size - 1 } else { taken };
        let others = self.urls.change(ticket.url, now, |url| {
            let size = url.split_size.filter(|_| first.job.batch_part.is_none()).unwrap_or(batch.size);
            let others = url.take_some((size.min(batch.size) - 1).min(room), fits);
            url.activity.batched += others.len();
            url.activity.batch_gain = gain(others.len(), url.queued());
            others
        });
        ticket.batched = others.len();
        self.activity.batched += others.len();
        self.activity.batch_gain = gain(others.len(), self.queued());
        others
    }

    /// Puts the jobs of a batch that was split back at the front of their queue, in their order.
    pub fn put_back(&mut self, jobs: LeasedJobs, ticket: AttemptTicket, now: Tick) {
        self.urls.change(ticket.url, now, |url| {
            url.split_size = Some(jobs.len().div_ceil(2));
            jobs.into_iter().rev().for_each(|leased| url.push_front(leased, now));
        });
    }
}
