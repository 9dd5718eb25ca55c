//! Draws a table of all links, and charts of the chosen one in whatever room is left.

use std::time::Duration;

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::symbols::Marker;
use ratatui::text::{Line, Span};
use ratatui::widgets::{Axis, Block, Chart, Dataset, GraphType, Row, Table, TableState};
use router_daemon::status::LinkStatus;

use super::history::{History, LENGTH, LinkHistory, Sample};

/// A heading, a width and a link's cell. A narrow terminal drops columns from the end.
type Column = (&'static str, u16, fn(&LinkHistory) -> String);

const COLUMNS: &[Column] = &[
    ("Load", 7, |link| {
        if link.latest.attached {
            format!("{:.1}%", link.latest.load_share() * 100.0)
        } else {
            "missing".to_owned()
        }
    }),
    ("Fair rate", 12, |link| link.latest.allowance_text(link.latest.fair_rate_bps)),
    ("Queue", 9, |link| format!("{:.2} ms", link.latest.queue_delay_ms)),
    ("Marks/s", 8, |link| {
        format!("{:.0}", link.samples.back().map_or(0.0, |sample| sample.marks_per_second))
    }),
    ("Drops/s", 8, |link| {
        format!("{:.0}", link.samples.back().map_or(0.0, |sample| sample.drops_per_second))
    }),
    ("Flows", 7, |link| {
        if link.latest.knows_flows() {
            link.latest.flows.total().to_string()
        } else {
            "-".to_owned()
        }
    }),
    ("Capacity", 13, |link| link.latest.capacity_text()),
    ("Law", 13, |link| link.latest.law.clone()),
    ("Hook", 11, |link| format!("{} {}", link.latest.hook, link.latest.direction)),
    ("Interface", 15, |link| link.latest.iface.clone()),
];
const NAME_WIDTH: u16 = 10;
/// Names take up to this much from the columns, because an interface's links differ only at the end.
const LONG_NAME_WIDTH: u16 = 24;
const LEAST_CHART: (u16, u16) = (36, 6);

/// A name, a colour and a sample's value.
type Curve = (&'static str, Color, fn(&Sample) -> Option<f64>);

/// Each chart's curves, and the least top of its axis. A small terminal drops charts from the end.
const CHARTS: &[(&[Curve], f64)] = &[
    (&[("Load (%)", Color::Green, |sample| Some(sample.load_percent))], 100.0),
    (&[("Queue (ms)", Color::Magenta, |sample| Some(sample.queue_delay_ms))], 1.0),
    (&[("Fair rate (Mbit/s)", Color::Cyan, |sample| Some(sample.fair_rate_bps? / 1e6))], 1.0),
    (
        &[
            ("Marks/s", Color::Yellow, |sample| Some(sample.marks_per_second)),
            ("Drops/s", Color::Red, |sample| Some(sample.drops_per_second)),
        ],
        10.0,
    ),
];

#[derive(Default)]
pub(super) struct View {
    table: TableState,
    pub problem: Option<anyhow::Error>,
}

impl View {
    pub(super) fn select(&mut self, step: isize) {
        self.table.select(Some(self.table.selected().unwrap_or(0).saturating_add_signed(step)));
    }

    pub(super) fn draw(&mut self, frame: &mut Frame<'_>, history: &History, refresh: Duration) {
        let height = frame.area().height;
        let room = if height > LEAST_CHART.1 + 4 { (height / 3).max(3) } else { height };
        let rows = (history.links.len().min(usize::from(u16::MAX - 1)) as u16 + 1).min(room);
        let [table, charts, footer] = Layout::vertical([
            Constraint::Length(rows),
            Constraint::Fill(1),
            Constraint::Length(1),
        ])
        .areas(frame.area());
        let chosen = self.table.selected().unwrap_or(0).min(history.links.len().saturating_sub(1));
        self.table.select(Some(chosen));
        self.draw_table(frame, table, history);
        if let Some(link) = history.links.get(chosen) {
            let lines = Constraint::Length(link.latest.knows_flows().into());
            let [flows, charts] = Layout::vertical([lines, Constraint::Fill(1)]).areas(charts);
            frame.render_widget(flows_line(&link.latest), flows);
            draw_charts(frame, charts, link, refresh * LENGTH as u32);
        }
        let line = match &self.problem {
            Some(problem) => Line::from(problem.to_string()).red(),
            None if history.links.iter().any(|link| link.latest.groups.is_some()) => {
                Line::from("↑↓ choose a link   q quit   g groups").dim()
            }
            None => Line::from("↑↓ choose a link   q quit").dim(),
        };
        frame.render_widget(line, footer);
    }

    fn draw_table(&mut self, frame: &mut Frame<'_>, area: Rect, history: &History) {
        let longest = history.links.iter().map(|link| Line::from(&*link.latest.name).width()).max();
        let room = (area.width / 3).clamp(NAME_WIDTH, LONG_NAME_WIDTH);
        let name_width = longest.unwrap_or(0).clamp(NAME_WIDTH.into(), room.into()) as u16;
        let mut used = name_width;
        let fits = |column: &&Column| {
            used += column.1 + 1;
            used <= area.width
        };
        let columns: Vec<&Column> = COLUMNS.iter().take_while(fits).collect();
        let row = |name: String, cells: Vec<String>| {
            Row::new(
                [Line::from(name)]
                    .into_iter()
                    .chain(cells.into_iter().map(|cell| Line::from(cell).right_aligned())),
            )
        };
        let rows = history.links.iter().map(|link| {
            row(link.latest.name.clone(), columns.iter().map(|column| column.2(link)).collect())
        });
        let widths = [Constraint::Min(name_width)]
            .into_iter()
            .chain(columns.iter().map(|column| Constraint::Length(column.1)));
        let header =
            row("Link".to_owned(), columns.iter().map(|column| column.0.to_owned()).collect())
                .bold();
        frame.render_stateful_widget(
            Table::new(rows, widths).header(header).row_highlight_style(Style::new().reversed()),
            area,
            &mut self.table,
        );
    }
}

fn flows_line(link: &LinkStatus) -> Line<'static> {
    let (flows, table) = (link.flows, link.flow_table);
    let told = format!(
        "By stamp {}  window {}  marks {} ({} one way)  ",
        flows.stamp, flows.window, flows.marks, flows.one_way
    );
    let is_full = table.size > 0 && table.used >= table.size;
    let style = if is_full { Style::new().red() } else { Style::new() };
    let share = format!("  Share {}", link.allowance_text(link.share_bps));
    Line::from(vec![told.into(), Span::styled(format!("Table {table}"), style), share.into()])
}

fn draw_charts(frame: &mut Frame<'_>, area: Rect, link: &LinkHistory, span: Duration) {
    let across = (area.width / LEAST_CHART.0).min(2);
    let down = (area.height / LEAST_CHART.1).min(CHARTS.len() as u16 / across.max(1));
    let evenly = |parts: u16| vec![Constraint::Fill(1); parts.into()];
    let rows = Layout::vertical(evenly(down)).split(area);
    let cells = rows.iter().flat_map(|row| Layout::horizontal(evenly(across)).split(*row).to_vec());
    for (cell, (curves, least_top)) in cells.zip(CHARTS) {
        draw_chart(frame, cell, link, span, curves, *least_top);
    }
}

fn draw_chart(
    frame: &mut Frame<'_>,
    area: Rect,
    link: &LinkHistory,
    span: Duration,
    curves: &[Curve],
    least_top: f64,
) {
    let points = |curve: &Curve| -> Vec<(f64, f64)> {
        link.samples
            .iter()
            .filter_map(|sample| Some((-sample.at.elapsed().as_secs_f64(), curve.2(sample)?)))
            .collect()
    };
    let points: Vec<Vec<(f64, f64)>> = curves.iter().map(points).collect();
    let top = points.iter().flatten().map(|point| point.1).fold(least_top, f64::max).ceil();
    let datasets = (curves.iter().zip(&points))
        .map(|(curve, points)| {
            Dataset::default()
                .marker(Marker::Braille)
                .graph_type(GraphType::Line)
                .fg(curve.1)
                .data(points)
        })
        .collect();
    let title: Vec<Span<'_>> =
        curves.iter().map(|curve| format!(" {} ", curve.0).fg(curve.1)).collect();
    let seconds = span.as_secs_f64();
    let chart = Chart::new(datasets)
        .block(Block::bordered().title(title))
        .x_axis(
            Axis::default()
                .bounds([-seconds, 0.0])
                .labels([format!("-{seconds:.0} s"), "now".to_owned()]),
        )
        .y_axis(Axis::default().bounds([0.0, top]).labels(["0".to_owned(), format!("{top:.0}")]));
    frame.render_widget(chart, area);
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::*;

    #[test]
    fn eighty_columns_hold_the_whole_name_and_the_flows() {
        let status = serde_json::json!({ "links": [{
            "name": "enp3s0f1-download",
            "flows": { "stamp": 1, "window": 20, "marks": 300, "one_way": 4 },
            "flow_table": { "used": 320, "size": 320 },
        }] });
        let mut history = History::default();
        history.add(Instant::now(), serde_json::from_value(status).unwrap());
        let mut terminal = Terminal::new(TestBackend::new(80, 24)).unwrap();
        terminal
            .draw(|frame| View::default().draw(frame, &history, Duration::from_secs(1)))
            .unwrap();
        let screen = terminal.backend().to_string();
        for text in [
            "enp3s0f1-download",
            " 321",
            "By stamp 1  window 20  marks 300 (4 one way)  Table full at 320",
            "Load (%)",
        ] {
            assert!(screen.contains(text), "{text:?} is not in\n{screen}");
        }
    }
}
