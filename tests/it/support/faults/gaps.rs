//! The longest times for which jobs did not flow.

use std::collections::HashMap;
use std::fmt;
use std::time::{Duration, Instant};

use super::Way;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Flow {
    Intake(Way),
    /// Of the jobs with no ordering key.
    Delivery(Way),
    OrderedDelivery,
}

/// For each flow, when it last moved and its longest gap before that.
#[derive(Default)]
pub struct GapMeter(HashMap<Flow, (Instant, Duration)>);

/// The longest gaps of one period. Where there are several ways in, that of the worst.
#[derive(Clone, Copy, Default)]
pub struct Gaps {
    /// Of Harepost's own listeners.
    pub intake: Duration,
    pub delivery: Duration,
    pub ordered: Duration,
    /// Of the clients that publish to RabbitMQ itself, which shows how long the broker takes.
    pub broker: Duration,
}

impl GapMeter {
    pub fn note(&mut self, flow: Flow) {
        let now = Instant::now();
        let (last, longest) = self.0.entry(flow).or_insert((now, Duration::ZERO));
        *longest = (now - std::mem::replace(last, now)).max(*longest);
    }

    /// Gives each flow's longest gap, and begins a new period.
    pub fn take(&mut self) -> Vec<(Flow, Duration)> {
        let now = Instant::now();
        let take = |(&flow, gap): (&Flow, &mut (Instant, Duration))| {
            let (last, longest) = std::mem::replace(gap, (now, Duration::ZERO));
            (flow, longest.max(now - last))
        };
        self.0.iter_mut().map(take).collect()
    }
}

impl Gaps {
    pub fn add(&mut self, flows: &[(Flow, Duration)]) {
        for &(flow, gap) in flows {
            let longest = match flow {
                Flow::Intake(way) if way.is_direct() => &mut self.intake,
                Flow::Intake(Way::MqttSubscriber) => continue,
                Flow::Intake(_) => &mut self.broker,
                Flow::Delivery(_) => &mut self.delivery,
                Flow::OrderedDelivery => &mut self.ordered,
            };
            *longest = gap.max(*longest);
        }
    }
}

impl fmt::Display for Gaps {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [intake, delivery, ordered, broker] =
            [self.intake, self.delivery, self.ordered, self.broker].map(|gap| gap.as_secs_f64());
        write!(f, "intake {intake:5.1}, delivery {delivery:5.1}, ordered {ordered:5.1}, broker {broker:5.1}")
    }
}
