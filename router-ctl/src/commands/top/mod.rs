//! `router-ctl top`.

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
    let refresh = options.refresh.max(SHORTEST_REFRESH);
    let (mut view, mut next_look) = (View::default(), Instant::now() + refresh);
    loop {
        terminal.draw(|frame| view.draw(frame, &history, refresh))?;
        if event::poll(next_look.saturating_duration_since(Instant::now()))?
            && let Event::Key(key) = event::read()?
        {
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => {
                    return Ok(());
                }
                KeyCode::Up | KeyCode::Char('k') => view.select(-1),
                KeyCode::Down | KeyCode::Char('j') => view.select(1),
                KeyCode::PageUp => view.select(-10),
                KeyCode::PageDown => view.select(10),
                _ => {}
            }
        }
        if Instant::now() >= next_look {
            // The daemon may be restarting, so a failure is shown and the next look tries again.
            view.problem = control::status(&options.socket.path)
                .map(|status| history.add(Instant::now(), status))
                .err();
            next_look = Instant::now() + refresh;
        }
    }
}
