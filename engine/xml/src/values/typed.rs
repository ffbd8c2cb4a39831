//! Numbers, dates and times that are kept as such.
//!
//! A column is typed only if one [`Spelling`] gives back the text of each of its values, byte for byte. The columns of
//! a table are spelled so, and so are many in files.

use crate::chars::parse_double;

/// A value of a typed column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Typed {
    /// `digits` divided by ten to the power of `scale`, which is how many digits are written after the point.
    Decimal { digits: i64, scale: u8 },
    /// Since 1970-01-01. It has no time zone.
    Date { days: i64 },
    /// Since 1970-01-01T00:00:00. It is in UTC or has no time zone.
    DateTime { microseconds: i64, is_utc: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    Decimal,
    Date,
    LocalTime,
    UtcTime,
}

/// How the numbers of a column stand for its texts. They count units, days or seconds, times ten to the power of `scale`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Spelling {
    pub form: Form,
    pub scale: u8,
    /// Whether zeros at the end of the fraction are left out.
    pub trims: bool,
}

const MOST_DIGITS: usize = 18;
const TIME_SCALE: u8 = 6;
const SECONDS_PER_DAY: i64 = 86_400;
/// The days of the years 1 to 9999.
const DAYS: std::ops::Range<i64> = -719_162..2_932_897;

const POWERS_OF_TEN: [i64; MOST_DIGITS + 1] = {
    let mut powers = [1; MOST_DIGITS + 1];
    let mut at = 1;
    while at <= MOST_DIGITS {
        powers[at] = powers[at - 1] * 10;
        at += 1;
    }
    powers
};

impl Form {
    pub const ALL: [Form; 4] = [Form::Decimal, Form::Date, Form::LocalTime, Form::UtcTime];
}

impl Spelling {
    /// The one spelling of all `texts`, and their numbers.
    pub fn infer<'a>(texts: impl Iterator<Item = &'a str>) -> Option<(Spelling, Vec<i64>)> {
        let mut read = Vec::new();
        for text in texts {
            read.push(read_decimal(text.as_bytes()).or_else(|| read_moment(text.as_bytes()))?);
        }
        let form = read.first()?.form;
        let scale = read.iter().map(|value| value.scale).max()?;
        let trims = read.iter().any(|value| value.scale != scale);
        let spelling = Spelling { form, scale, trims };
        let number = |value: &Read| {
            let ends_in_zero = value.scale > 0 && value.number % 10 == 0;
            let number = value.number.checked_mul(POWERS_OF_TEN[usize::from(scale - value.scale)])?;
            (value.form == form && !(trims && ends_in_zero) && spelling.covers(number)).then_some(number)
        };
        Some((spelling, read.iter().map(number).collect::<Option<_>>()?))
    }

    /// Whether `number` stands for a value. So does every number between two that do.
    pub fn covers(self, number: i64) -> bool {
        let Some(&unit) = POWERS_OF_TEN.get(usize::from(self.scale)) else { return false };
        match self.form {
            Form::Decimal => number.unsigned_abs() < POWERS_OF_TEN[MOST_DIGITS].unsigned_abs(),
            Form::Date => self.scale == 0 && DAYS.contains(&number),
            Form::LocalTime | Form::UtcTime => {
                self.scale <= TIME_SCALE && DAYS.contains(&number.div_euclid(unit * SECONDS_PER_DAY))
            }
        }
    }

    /// The number with the scale at which it is written.
    #[inline]
    fn trimmed(self, mut number: i64) -> (i64, u8) {
        let mut scale = self.scale;
        while self.trims && scale > 0 && number % 10 == 0 {
            number /= 10;
            scale -= 1;
        }
        (number, scale)
    }

    #[inline]
    pub fn typed(self, number: i64) -> Typed {
        match self.form {
            Form::Decimal => {
                let (digits, scale) = self.trimmed(number);
                Typed::Decimal { digits, scale }
            }
            Form::Date => Typed::Date { days: number },
            Form::LocalTime | Form::UtcTime => Typed::DateTime {
                microseconds: number * POWERS_OF_TEN[usize::from(TIME_SCALE - self.scale)],
                is_utc: self.form == Form::UtcTime,
            },
        }
    }

    /// What reading the text as an `xs:double` gives.
    #[inline]
    pub fn double(self, number: i64) -> Option<f64> {
        match self.form {
            // Both are exact as doubles, so their quotient is rounded correctly.
            Form::Decimal if number.unsigned_abs() < 1 << f64::MANTISSA_DIGITS => {
                Some(number as f64 / POWERS_OF_TEN[usize::from(self.scale)] as f64)
            }
            Form::Decimal => parse_double(self.spell(number).as_str()),
            _ => None,
        }
    }

    pub fn spell(self, number: i64) -> Spelled {
        let (number, scale) = self.trimmed(number);
        let mut text = Spelled { bytes: [0; Spelled::ROOM], start: Spelled::ROOM };
        let unit = POWERS_OF_TEN[usize::from(scale)];
        if self.form == Form::UtcTime {
            text.prepend(b'Z');
        }
        let magnitude = if self.form == Form::Decimal { number.abs() } else { number };
        let whole = if scale == 0 { magnitude } else { magnitude.div_euclid(unit) };
        if scale > 0 {
            text.prepend_digits(magnitude - whole * unit, scale.into());
            text.prepend(b'.');
        }
        match self.form {
            Form::Decimal => {
                text.prepend_digits(whole, 1);
                if number < 0 {
                    text.prepend(b'-');
                }
            }
            Form::Date => text.prepend_date(whole),
            Form::LocalTime | Form::UtcTime => {
                let seconds = whole.rem_euclid(SECONDS_PER_DAY);
                for (field, before) in [(seconds % 60, b':'), (seconds / 60 % 60, b':'), (seconds / 3600, b'T')] {
                    text.prepend_digits(field, 2);
                    text.prepend(before);
                }
                text.prepend_date(whole.div_euclid(SECONDS_PER_DAY));
            }
        }
        text
    }
}

/// The text of a typed value, written from its end.
pub(crate) struct Spelled {
    bytes: [u8; Spelled::ROOM],
    start: usize,
}

impl Spelled {
    const ROOM: usize = 32;

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.bytes[self.start..]).unwrap_or_default()
    }

    fn prepend(&mut self, byte: u8) {
        self.start -= 1;
        self.bytes[self.start] = byte;
    }

    fn prepend_digits(&mut self, number: i64, least: usize) {
        let (mut left, end) = (number.unsigned_abs(), self.start);
        while left > 0 || end - self.start < least {
            self.prepend(b'0' + (left % 10) as u8);
            left /= 10;
        }
    }

    fn prepend_date(&mut self, days: i64) {
        let (year, month, day) = date_of(days);
        for field in [day, month] {
            self.prepend_digits(field, 2);
            self.prepend(b'-');
        }
        self.prepend_digits(year, 4);
    }
}

/// One text, with the scale at which it is written.
struct Read {
    form: Form,
    number: i64,
    scale: u8,
}

/// At most [`MOST_DIGITS`] digits, and at least one.
fn read_digits(digits: &[u8]) -> Option<i64> {
    if digits.is_empty() || digits.len() > MOST_DIGITS {
        return None;
    }
    digits.iter().try_fold(0, |number, digit| digit.is_ascii_digit().then(|| number * 10 + i64::from(digit - b'0')))
}

/// `whole` with the digits of `fraction`, which is empty or begins with a point.
fn with_fraction(form: Form, whole: i64, fraction: &[u8]) -> Option<Read> {
    if fraction.is_empty() {
        return Some(Read { form, number: whole, scale: 0 });
    }
    let digits = fraction.strip_prefix(b".")?;
    let fraction = read_digits(digits)?;
    let number = whole.checked_mul(POWERS_OF_TEN[digits.len()])?.checked_add(fraction)?;
    Some(Read { form, number, scale: digits.len() as u8 })
}

fn read_decimal(text: &[u8]) -> Option<Read> {
    let magnitude = text.strip_prefix(b"-").unwrap_or(text);
    let (whole, fraction) = magnitude.split_at(magnitude.iter().take_while(|byte| byte.is_ascii_digit()).count());
    if matches!(whole, [b'0', _, ..]) {
        return None;
    }
    let read = with_fraction(Form::Decimal, read_digits(whole)?, fraction)?;
    match (magnitude.len() < text.len(), read.number) {
        (false, _) => Some(read),
        (true, 0) => None,
        (true, number) => Some(Read { number: -number, ..read }),
    }
}

fn read_moment(text: &[u8]) -> Option<Read> {
    let (date, time) = text.split_first_chunk::<10>().filter(|(date, _)| date[4] == b'-' && date[7] == b'-')?;
    let date = (read_digits(&date[..4])?, read_digits(&date[5..7])?, read_digits(&date[8..])?);
    let days = Some(days_of(date)).filter(|&days| DAYS.contains(&days) && date_of(days) == date)?;
    if time.is_empty() {
        return Some(Read { form: Form::Date, number: days, scale: 0 });
    }
    let (form, time) = time.strip_suffix(b"Z").map_or((Form::LocalTime, time), |time| (Form::UtcTime, time));
    let (time, fraction) = time.split_first_chunk::<9>().filter(|(time, _)| [time[0], time[3], time[6]] == *b"T::")?;
    let field = |at: usize, bound: i64| read_digits(&time[at..at + 2]).filter(|&field| field < bound);
    with_fraction(form, days * SECONDS_PER_DAY + field(1, 24)? * 3600 + field(4, 60)? * 60 + field(7, 60)?, fraction)
}

// Both conversions count years from March on, which puts the leap day at their end.
const DAYS_BEFORE_1970: i64 = 719_468;
const DAYS_PER_400_YEARS: i64 = 146_097;

fn days_of((year, month, day): (i64, i64, i64)) -> i64 {
    let (year, month) = if month > 2 { (year, month - 3) } else { (year - 1, month + 9) };
    year * 365 + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + day - 1 - DAYS_BEFORE_1970
}

/// The year, month and day of one of [`DAYS`].
fn date_of(days: i64) -> (i64, i64, i64) {
    let quarters = 4 * (days + DAYS_BEFORE_1970) + 3;
    let (century, quarters) = (quarters / DAYS_PER_400_YEARS, (quarters % DAYS_PER_400_YEARS) | 3);
    let (year, day_of_year) = (century * 100 + quarters / 1461, quarters % 1461 / 4);
    let month = (5 * day_of_year + 2) / 153;
    let day = day_of_year - (153 * month + 2) / 5 + 1;
    if month < 10 { (year, month + 3, day) } else { (year + 1, month - 9, day) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn infer(texts: &str) -> Option<(Spelling, Vec<i64>)> {
        Spelling::infer(texts.split('|'))
    }

    #[test]
    fn a_spelling_gives_each_text_back() {
        for texts in [
            "0|7|-12|999999999999999999|-999999999999999999",
            "1.50|-0.05|0.00|100.00",
            "1.5|-0.05|0|100|9007199254740993.1",
            "0001-01-01|1969-12-31|1970-01-01|2000-02-29|2100-03-01|9999-12-31",
            "1969-12-31T23:59:59.5|2024-02-29T00:00:00|9999-12-31T23:59:59.999999",
            "0001-01-01T00:00:00.000Z|2026-06-01T12:30:00.250Z",
        ] {
            let (spelling, numbers) = infer(texts).unwrap();
            for (text, number) in texts.split('|').zip(numbers) {
                assert_eq!(spelling.spell(number).as_str(), text);
                assert_eq!(spelling.double(number), parse_double(text));
            }
        }
    }

    #[test]
    fn texts_that_no_spelling_gives_back_stay_text() {
        for texts in [
            "007",
            "-0",
            "-0.0",
            "+1",
            "1.",
            ".5",
            " 1",
            "1e3",
            "",
            "-",
            "1.50|1.5",
            "1000000000000000000",
            "99999999999999999|0.01",
            "2023-02-29",
            "0000-01-01",
            "2024-13-01",
            "2024-00-10",
            "2024-01-01Z",
            "2024-01-01T24:00:00",
            "2024-01-01T00:00:00.1234567",
            "2024-01-01T00:00:00+01:00",
            "1|2024-01-01",
            "2024-01-01T00:00:00|2024-01-01T00:00:00Z",
        ] {
            assert_eq!(infer(texts), None, "{texts}");
        }
    }

    #[test]
    fn days_count_from_1970() {
        assert_eq!(infer("1970-01-01|2000-03-01|1969-12-31").unwrap().1, [0, 11_017, -1]);
        assert_eq!((date_of(DAYS.start), date_of(DAYS.end - 1)), ((1, 1, 1), (9999, 12, 31)));
        assert!(DAYS.step_by(13).all(|days| days_of(date_of(days)) == days));
    }
}
