//! The log on standard error. A warning that repeats is written once in a while, with a count.

use std::collections::HashMap;
use std::fmt;
use std::io::IsTerminal;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use crate::args::{Command, LogFormat};
use crate::terminal;

const BETWEEN_REPEATS: Duration = Duration::from_secs(60);
const REMEMBERED_WARNINGS: usize = 1024;

pub fn start(command: &Command) {
    let (level, format) = match command {
        Command::Serve(options) => ("warn,xweir=info", options.log_format),
        Command::Adapter(options) => ("warn,xweir=info", options.log_format),
        Command::Config(_) => ("warn", LogFormat::Text),
        _ => ("error", LogFormat::Text),
    };
    let filter = EnvFilter::try_from_env("XWEIR_LOG").unwrap_or_else(|_| EnvFilter::new(level));
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).with_writer(std::io::stderr);
    match format {
        LogFormat::Text => {
            let log = log.with_ansi(std::io::stderr().is_terminal() && terminal::wants_colour());
            log.map_event_format(|lines| WithoutRepeats { lines, format, repeats: Mutex::default() }).init()
        }
        LogFormat::Json => {
            let log = log.json().flatten_event(true).with_span_list(false);
            log.map_event_format(|lines| WithoutRepeats { lines, format, repeats: Mutex::default() }).init()
        }
    }
}

struct WithoutRepeats<Lines> {
    lines: Lines,
    format: LogFormat,
    repeats: Mutex<Repeats>,
}

/// For the text of each warning, when it was last written and how often it has been left out since.
#[derive(Default)]
struct Repeats(HashMap<String, (Instant, u64)>);

impl Repeats {
    /// `None` if the warning is to be left out. Otherwise, how often it was left out before.
    fn admit(&mut self, text: String, now: Instant) -> Option<u64> {
        if self.0.len() >= REMEMBERED_WARNINGS && !self.0.contains_key(&text) {
            self.0.clear();
        }
        match self.0.get_mut(&text) {
            Some((written, left_out)) if now - *written < BETWEEN_REPEATS => {
                *left_out += 1;
                None
            }
            _ => Some(self.0.insert(text, (now, 0)).map_or(0, |(_, left_out)| left_out)),
        }
    }
}

impl<S, Fields, Lines> FormatEvent<S, Fields> for WithoutRepeats<Lines>
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    Fields: for<'a> FormatFields<'a> + 'static,
    Lines: FormatEvent<S, Fields>,
{
    fn format_event(&self, context: &FmtContext<S, Fields>, mut writer: Writer, event: &Event) -> fmt::Result {
        if *event.metadata().level() != Level::WARN {
            return self.lines.format_event(context, writer, event);
        }
        let mut text = String::new();
        event.record(&mut |_: &Field, value: &dyn fmt::Debug| text += &format!("{value:?} "));
        let admitted = self.repeats.lock().unwrap_or_else(PoisonError::into_inner).admit(text, Instant::now());
        let repeats = match admitted {
            None => return Ok(()),
            Some(0) => return self.lines.format_event(context, writer, event),
            Some(repeats) => repeats,
        };
        let mut line = String::new();
        self.lines.format_event(context, Writer::new(&mut line), event)?;
        match (self.format, line.trim_end().strip_suffix('}')) {
            (LogFormat::Json, Some(fields)) => writeln!(writer, "{fields},\"repeats\":{repeats}}}"),
            _ => writeln!(writer, "{} repeats={repeats}", line.trim_end()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_warning_comes_once_a_minute_with_its_count() {
        let (mut repeats, start) = (Repeats::default(), Instant::now());
        let warnings = [("a", 0), ("a", 1), ("b", 2), ("a", 59), ("a", 60), ("a", 200)];
        let admitted = warnings.map(|(text, second)| repeats.admit(text.into(), start + Duration::from_secs(second)));
        assert_eq!(admitted, [Some(0), None, Some(0), None, Some(2), Some(0)]);
    }
}
