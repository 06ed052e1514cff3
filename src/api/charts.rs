//! The dashboard's charts, as SVG. Its style sheet sets their colours.

use plotters::prelude::*;

use super::ApiState;
use super::input::Parameters;
use super::response::Problem;
use crate::clock;
use crate::observe::metrics::Span;

const HEIGHT: u32 = 170;
/// Each range's name, its seconds to a point, and its length in the unit of its labels.
const RANGES: [(&str, u64, u64, &str); 3] =
    [("5m", 2, 5, "min"), ("1h", 60, 60, "min"), ("1d", 600, 24, "h")];
/// `dashboard.css` knows the two lines by these.
const COLOURS: [RGBColor; 2] = [RGBColor(0, 0, 1), RGBColor(0, 0, 2)];

pub fn draw(state: &ApiState, name: &str, query: &Parameters) -> Result<String, Problem> {
    let range = query.one_of("range", &RANGES.map(|(name, ..)| name))?;
    let (_, step, length, unit) =
        RANGES.into_iter().find(|(name, ..)| Some(*name) == range.as_deref()).unwrap_or(RANGES[0]);
    let values: fn(&Span, u64) -> [f64; 2] = match name {
        "throughput" => {
            |span, seconds| [span.delivered, span.failed].map(|count| f64::from(count) / seconds as f64)
        }
        "latency" => |span, _| {
            [span.total / (span.delivered + span.failed).max(1), span.longest]
                .map(|took| took.as_secs_f64() * 1000.0)
        },
        _ => return Err(Problem::not_found("There are the charts throughput and latency")),
    };
    let (now, count) = (clock::now().tick / 1000, length * if unit == "h" { 3600 } else { 60 } / step);
    let mut spans = vec![Span::default(); count as usize];
    let metrics = state.observers.metrics.metrics();
    for part in metrics.iter().flat_map(|metrics| if step < 60 { &metrics.seconds } else { &metrics.minutes })
    {
        // Short steps count only once they are whole, so that a point does not change after it is drawn.
        let age = (now / step - part.number / step).checked_sub(u64::from(step < 60));
        if let Some(span) = age.and_then(|age| spans.get_mut(age as usize)) {
            (span.delivered, span.failed) = (span.delivered + part.delivered, span.failed + part.failed);
            (span.total, span.longest) = (span.total + part.total, span.longest.max(part.longest));
        }
    }
    let seconds = |age| if age == 0 && step >= 60 { now % step + 1 } else { step };
    let points: Vec<_> = spans.iter().zip(0..).map(|(span, age)| values(span, seconds(age))).collect();
    let (mut svg, width) = (String::new(), query.number("width", 200..=2000, 600)? as u32);
    plot(&mut svg, width, &points, (length as f64, unit)).map_err(Problem::unavailable)?;
    Ok(svg)
}

/// The points are newest first.
fn plot(
    svg: &mut String,
    width: u32,
    points: &[[f64; 2]],
    (length, unit): (f64, &str),
) -> Result<(), Box<dyn std::error::Error>> {
    let area = SVGBackend::with_string(svg, (width, HEIGHT)).into_drawing_area();
    let top = points.as_flattened().iter().copied().fold(1.0, f64::max) * 1.1;
    let mut chart = ChartBuilder::on(&area)
        .margin(8)
        .margin_right(16)
        .x_label_area_size(22)
        .y_label_area_size(46)
        .build_cartesian_2d(-length..0.0, 0.0..top)?;
    chart
        .configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .x_labels(7)
        .y_labels(5)
        .x_label_formatter(&|ago: &f64| {
            if *ago == 0.0 { "now".into() } else { format!("{ago:.0} {unit}") }
        })
        .y_label_formatter(&|value: &f64| format!("{}", (value * 10.0).round() / 10.0))
        .draw()?;
    for (line, colour) in COLOURS.iter().enumerate().rev() {
        let series = points
            .iter()
            .zip(0..)
            .map(|(point, age)| (f64::from(age) * -length / points.len() as f64, point[line]));
        chart.draw_series(LineSeries::new(series, colour.stroke_width(2)))?;
    }
    Ok(area.present()?)
}
