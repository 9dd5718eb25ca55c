//! `router-ctl top`.

mod groups;
mod history;
mod view;

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use router_daemon::control;
use router_daemon::flags::spelled;

use self::groups::{Browser, Outcome};
use self::history::History;
use self::view::View;
use super::client::Socket;

const SHORTEST_REFRESH: Duration = Duration::from_millis(20);

#[derive(Args)]
pub(crate) struct Options {
    /// The time between looks
    #[arg(long, value_name = "TIME", default_value = "250ms", value_parser = spelled::<Duration>)]
    refresh: Duration,
    #[command(flatten)]
    socket: Socket,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let mut history = History::default();
    history.add(Instant::now(), control::status(&options.socket.path)?);
    ensure!(
        io::stdout().is_terminal(),
        "top needs a terminal: use `router-ctl status` in a script"
    );
    let mut terminal = ratatui::try_init()?;
    let outcome = watch(&mut terminal, options, history);
    ratatui::restore();
    outcome
}

fn watch(terminal: &mut DefaultTerminal, options: &Options, mut history: History) -> Result<()> {
    let (refresh, socket) = (options.refresh.max(SHORTEST_REFRESH), &options.socket.path);
    let (mut view, mut next_look) = (View::default(), Instant::now() + refresh);
    let mut browser: Option<Browser> = None;
    loop {
        terminal.draw(|frame| match &mut browser {
            Some(browser) => browser.draw(frame, view.problem.as_ref()),
            None => view.draw(frame, &history, refresh),
        })?;
        if event::poll(next_look.saturating_duration_since(Instant::now()))?
            && let Event::Key(key) = event::read()?
        {
            if key.code == KeyCode::Char('c') && key.modifiers.contains(KeyModifiers::CONTROL) {
                return Ok(());
            }
            match (browser.as_mut().map_or(Outcome::Unused, |own| own.press(key.code)), key.code) {
                (Outcome::Done, _) => {}
                (Outcome::LookAgain, _) => next_look = Instant::now(),
                (_, KeyCode::Char('q') | KeyCode::Esc) => return Ok(()),
                (_, KeyCode::Char('g')) => {
                    browser = browser.xor(Some(Browser::default()));
                    next_look = Instant::now();
                }
                (_, code) => view.select(step_of(code).unwrap_or(0)),
            }
        }
        if Instant::now() >= next_look {
            // The daemon may be restarting, so a failure is shown and the next look tries again.
            view.problem = control::status(socket)
                .map(|status| history.add(Instant::now(), status))
                .and_then(|()| browser.iter_mut().try_for_each(|browser| browser.look(socket)))
                .err();
            next_look = Instant::now() + refresh;
        }
    }
}

/// The rows that a key moves the choice by.
fn step_of(key: KeyCode) -> Option<isize> {
    match key {
        KeyCode::Up | KeyCode::Char('k') => Some(-1),
        KeyCode::Down | KeyCode::Char('j') => Some(1),
        KeyCode::PageUp => Some(-10),
        KeyCode::PageDown => Some(10),
        _ => None,
    }
}
