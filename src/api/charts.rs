//! The dashboard's charts, as SVG. Its style sheet sets their colours.

use plotters::prelude::*;

use super::Console;
use super::input::Parameters;
use super::reply::Problem;
use crate::clock;
use crate::observe::stats::{SECONDS_KEPT, Second};

const HEIGHT: u32 = 170;
/// Seconds to a point.
const STEP: u64 = 2;
/// `dashboard.css` knows the two lines by these.
const COLOURS: [RGBColor; 2] = [RGBColor(0, 0, 1), RGBColor(0, 0, 2)];

pub fn draw(console: &Console, name: &str, query: &Parameters) -> Result<String, Problem> {
    let values: fn(&Second) -> [f64; 2] = match name {
        "throughput" => |span| [span.delivered, span.failed].map(|count| f64::from(count) / STEP as f64),
        "latency" => |span| {
            [span.total / (span.delivered + span.failed).max(1), span.longest]
                .map(|took| took.as_secs_f64() * 1000.0)
        },
        _ => return Err(Problem::not_found("There are the charts throughput and latency")),
    };
    // Whole steps only, so that a point does not change once it is drawn.
    let (now, mut spans) =
        (clock::now().tick / 1000 / STEP, vec![Second::default(); (SECONDS_KEPT / STEP) as usize]);
    for second in console.watchers.stats.figures().iter().flat_map(|figures| &figures.seconds) {
        if let Some(span) =
            (now - second.number / STEP).checked_sub(1).and_then(|age| spans.get_mut(age as usize))
        {
            (span.delivered, span.failed) = (span.delivered + second.delivered, span.failed + second.failed);
            (span.total, span.longest) = (span.total + second.total, span.longest.max(second.longest));
        }
    }
    let mut svg = String::new();
    let points: Vec<_> = spans.iter().map(values).collect();
    plot(&mut svg, query.number("width", 200..=2000, 600)? as u32, &points).map_err(Problem::unavailable)?;
    Ok(svg)
}

/// The points are newest first.
fn plot(svg: &mut String, width: u32, points: &[[f64; 2]]) -> Result<(), Box<dyn std::error::Error>> {
    let area = SVGBackend::with_string(svg, (width, HEIGHT)).into_drawing_area();
    let top = points.as_flattened().iter().copied().fold(1.0, f64::max) * 1.1;
    let mut chart = ChartBuilder::on(&area)
        .margin(8)
        .margin_right(16)
        .x_label_area_size(22)
        .y_label_area_size(46)
        .build_cartesian_2d(-5.0..0.0, 0.0..top)?;
    chart
        .configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .x_labels(6)
        .y_labels(5)
        .x_label_formatter(&|minutes: &f64| {
            if *minutes == 0.0 { "now".into() } else { format!("{minutes:.0} min") }
        })
        .y_label_formatter(&|value: &f64| format!("{}", (value * 10.0).round() / 10.0))
        .draw()?;
    for (line, colour) in COLOURS.iter().enumerate().rev() {
        let series = points.iter().zip(0..).map(|(point, age)| ((age * STEP) as f64 / -60.0, point[line]));
        chart.draw_series(LineSeries::new(series, colour.stroke_width(2)))?;
    }
    Ok(area.present()?)
}
