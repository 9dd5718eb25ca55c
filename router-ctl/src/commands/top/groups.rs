//! Browses and searches the tree of groups, one parent at a time.

use std::path::Path;

use anyhow::Result;
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout};
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Row, Table, TableState};
use router_daemon::control;
use router_daemon::group_status::{GroupList, GroupQuery, GroupStatus};

use crate::commands::groups::{COLUMNS, indented_name};

const MOST_ROWS: usize = 200;
const CELL_WIDTH: u16 = 12;
const LEAST_NAME_WIDTH: u16 = 24;

#[derive(Default)]
pub(super) struct Browser {
    /// The group that is open, or none for the top.
    open: Option<String>,
    search: Option<String>,
    is_typing: bool,
    list: GroupList,
    table: TableState,
}

/// What follows from a key.
#[derive(Debug, PartialEq)]
pub(super) enum Outcome {
    Done,
    LookAgain,
    /// It is not one of the browser's.
    Unused,
}

impl Browser {
    pub(super) fn look(&mut self, socket: &Path) -> Result<()> {
        let name = self.open.clone().filter(|_| self.search.is_none());
        let levels = 1 + u32::from(name.is_some());
        let query = GroupQuery {
            name,
            search: self.search.clone(),
            levels,
            limit: MOST_ROWS,
            ..GroupQuery::default()
        };
        // A reload may have removed the open group.
        let list = control::groups(socket, query).inspect_err(|_| self.open = None)?;
        // The order changes with the loads, and the choice stays with its group.
        let chosen =
            self.chosen().and_then(|old| list.groups.iter().position(|new| new.name == old.name));
        self.table.select(chosen.or(Some(0)));
        self.list = list;
        Ok(())
    }

    pub(super) fn press(&mut self, key: KeyCode) -> Outcome {
        let is_searching = self.search.is_some();
        match (key, self.search.as_mut().filter(|_| self.is_typing)) {
            (KeyCode::Char(letter), Some(text)) => text.push(letter),
            (KeyCode::Backspace, Some(text)) => drop(text.pop()),
            (KeyCode::Enter, Some(_)) => self.is_typing = false,
            (KeyCode::Char('/'), _) => (self.search, self.is_typing) = (Some(String::new()), true),
            (KeyCode::Esc | KeyCode::Left, _) if is_searching => self.search = None,
            (KeyCode::Left | KeyCode::Backspace | KeyCode::Char('h'), _) => {
                self.open = self.open.take().and_then(|_| self.list.groups.first()?.parent.clone());
            }
            (KeyCode::Right | KeyCode::Enter | KeyCode::Char('l'), _) => {
                // The rest of a parent has no name of its own, and is found by its addresses.
                let name = |group: &GroupStatus| {
                    if group.is_listed {
                        Some(group.name.clone())
                    } else {
                        group.prefixes.first().cloned()
                    }
                };
                (self.open, self.search) = (self.chosen().and_then(name), None);
            }
            _ => return self.scroll(key),
        }
        Outcome::LookAgain
    }

    pub(super) fn draw(&mut self, frame: &mut Frame<'_>, problem: Option<&anyhow::Error>) {
        let [area, footer] =
            Layout::vertical([Constraint::Fill(1), Constraint::Length(1)]).areas(frame.area());
        let fitting = usize::from(area.width.saturating_sub(LEAST_NAME_WIDTH) / (CELL_WIDTH + 1));
        let columns = &COLUMNS[..fitting.clamp(1, COLUMNS.len())];
        let row = |name: String, cells: Vec<String>| {
            Row::new(
                [Line::from(name)]
                    .into_iter()
                    .chain(cells.into_iter().map(|cell| Line::from(cell).right_aligned())),
            )
        };
        let rows = (self.list.groups.iter()).map(|group| {
            row(indented_name(group), columns.iter().map(|column| column.1(group)).collect())
        });
        let widths = [Constraint::Fill(1)]
            .into_iter()
            .chain(columns.iter().map(|_| Constraint::Length(CELL_WIDTH)));
        let header =
            row("Group".to_owned(), columns.iter().map(|column| column.0.to_owned()).collect())
                .bold();
        let table =
            Table::new(rows, widths).header(header).row_highlight_style(Style::new().reversed());
        frame.render_stateful_widget(table, area, &mut self.table);
        let line = match (problem, &self.search) {
            (Some(problem), _) => Line::from(problem.to_string()).red(),
            (None, Some(text)) => Line::from(format!(
                "/{text}{}   → open   ← back",
                if self.is_typing { "▏" } else { "" }
            )),
            (None, None) => {
                Line::from("↑↓ choose   → open   ← back   / search   g links   q quit").dim()
            }
        };
        frame.render_widget(line, footer);
    }

    fn scroll(&mut self, key: KeyCode) -> Outcome {
        let Some(step) = super::step_of(key) else {
            return Outcome::Unused;
        };
        let row = self.table.selected().unwrap_or(0).saturating_add_signed(step);
        self.table.select(Some(row.min(self.list.groups.len().saturating_sub(1))));
        Outcome::Done
    }

    fn chosen(&self) -> Option<&GroupStatus> {
        self.list.groups.get(self.table.selected()?)
    }
}
