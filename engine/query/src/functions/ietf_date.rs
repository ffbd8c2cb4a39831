//! Dates as mail and HTTP write them: `Wed, 06 Jun 1994 07:29:35 GMT` or `Wed Jun 6 07:29:35 1994`.

use std::ops::RangeInclusive;

use xweir_xml::chars;

use super::dates::{MONTHS, WEEKDAYS};
use crate::atomic::{Atomic, AtomicType};
use crate::{Error, Result};

/// With their hours behind UTC.
const ZONES: [(&str, u8); 11] = [
    ("UT", 0),
    ("UTC", 0),
    ("GMT", 0),
    ("EST", 5),
    ("EDT", 4),
    ("CST", 6),
    ("CDT", 5),
    ("MST", 7),
    ("MDT", 6),
    ("PST", 8),
    ("PDT", 7),
];

pub fn parse(text: &str) -> Result<Atomic> {
    let parsed = Scanner(chars::trim(text)).date_time().and_then(|iso| Atomic::parse(&iso, AtomicType::DateTime).ok());
    parsed.ok_or_else(|| {
        Error::new("FORG0010", format!("{text:?} is not a date such as \"Wed, 06 Jun 1994 07:29:35 GMT\""))
    })
}

/// The text not yet read. A method that gives `None` may have read some of it.
#[derive(Clone, Copy)]
struct Scanner<'a>(&'a str);

impl<'a> Scanner<'a> {
    /// The text of the `xs:dateTime`, whose parser checks the ranges.
    fn date_time(&mut self) -> Option<String> {
        if self.attempt(Self::weekday).is_some() {
            self.take(',');
            self.space()?;
        }
        let (year, month, day, time);
        if let Some(first) = self.attempt(Self::month) {
            month = first;
            day = self.dash().and_then(|()| self.digits(1..=2))?;
            time = self.space().and_then(|()| self.time())?;
            year = self.space().and_then(|()| self.year())?;
        } else {
            day = self.digits(1..=2)?;
            month = self.dash().and_then(|()| self.month())?;
            year = self.dash().and_then(|()| self.year())?;
            time = self.space().and_then(|()| self.time())?;
        }
        self.0.is_empty().then(|| format!("{year}-{month:02}-{day:0>2}T{time}"))
    }

    fn weekday(&mut self) -> Option<()> {
        let word = self.word();
        WEEKDAYS.iter().any(|day| word.eq_ignore_ascii_case(day) || word.eq_ignore_ascii_case(&day[..3])).then_some(())
    }

    fn month(&mut self) -> Option<usize> {
        let word = self.word();
        MONTHS.iter().position(|month| word.eq_ignore_ascii_case(&month[..3])).map(|index| index + 1)
    }

    fn year(&mut self) -> Option<String> {
        let digits = self.digits(2..=4).filter(|digits| digits.len() != 3)?;
        Some([if digits.len() == 2 { "19" } else { "" }, digits].concat())
    }

    fn time(&mut self) -> Option<String> {
        let hours = self.digits(1..=2)?;
        let minutes = self.take(':').and_then(|()| self.digits(2..=2))?;
        let (mut seconds, mut fraction) = ("00", "0");
        if self.take(':').is_some() {
            seconds = self.digits(2..=2)?;
            if self.take('.').is_some() {
                fraction = self.digits(1..=usize::MAX)?;
            }
        }
        let zone = self.attempt(Self::zone_name).or_else(|| self.attempt(Self::offset));
        Some(format!("{hours:0>2}:{minutes}:{seconds}.{fraction}{}", zone.as_deref().unwrap_or("Z")))
    }

    fn zone_name(&mut self) -> Option<String> {
        self.space();
        let word = self.word();
        ZONES.iter().find(|(name, _)| word.eq_ignore_ascii_case(name)).map(|(_, hours)| format!("-{hours:02}:00"))
    }

    fn offset(&mut self) -> Option<String> {
        self.space();
        let sign = ['+', '-'].into_iter().find(|&sign| self.take(sign).is_some())?;
        let (hours, minutes) = match self.digits(1..=4)? {
            both if both.len() > 2 => both.split_at(both.len() - 2),
            hours => (hours, self.take(':').and_then(|()| self.attempt(|rest| rest.digits(2..=2))).unwrap_or("00")),
        };
        // A name after an offset is only a comment.
        self.attempt(|rest| {
            rest.space();
            rest.take('(').and_then(|()| rest.zone_name())?;
            rest.space();
            rest.take(')')
        });
        Some(format!("{sign}{hours:0>2}:{minutes}"))
    }

    /// A dash, white space, or both.
    fn dash(&mut self) -> Option<()> {
        self.space().or(self.take('-')).or(self.space())
    }

    /// Reads nothing if `read` fails.
    fn attempt<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut ahead = *self;
        read(&mut ahead).inspect(|_| *self = ahead)
    }

    fn take(&mut self, expected: char) -> Option<()> {
        self.0.strip_prefix(expected).map(|rest| self.0 = rest)
    }

    fn run(&mut self, belongs: fn(char) -> bool) -> &'a str {
        let run;
        (run, self.0) = self.0.split_at(self.0.find(|c| !belongs(c)).unwrap_or(self.0.len()));
        run
    }

    fn space(&mut self) -> Option<()> {
        (!self.run(chars::is_space).is_empty()).then_some(())
    }

    fn word(&mut self) -> &'a str {
        self.run(|c| c.is_ascii_alphabetic())
    }

    fn digits(&mut self, count: RangeInclusive<usize>) -> Option<&'a str> {
        Some(self.run(|c| c.is_ascii_digit())).filter(|digits| count.contains(&digits.len()))
    }
}
