//! Rounding at a decimal place, on digits, so that no step of it rounds in binary.

use crate::atomic::Atomic;

/// Where a value goes when it lies halfway.
#[derive(Clone, Copy, PartialEq)]
pub enum Tie {
    /// Towards positive infinity.
    Up,
    Even,
}

/// `(value + 0.5).floor()` would round twice.
pub fn round_half_up(value: f64) -> f64 {
    if value - value.floor() == 0.5 { value.ceil() } else { value.round() }
}

/// A finite number as `0.digits × 10^point`. The digits are ASCII, and neither begin nor end with a zero.
pub struct Digits {
    pub is_negative: bool,
    digits: Vec<u8>,
    pub point: i64,
}

impl Digits {
    /// The digits that a number prints with.
    pub fn of(number: &Atomic) -> Digits {
        Digits::parse(&number.text())
    }

    /// The full expansion of a double, which has at most 767 significant digits.
    pub fn exact(value: f64) -> Digits {
        Digits::parse(&format!("{value:.767E}"))
    }

    fn parse(text: &str) -> Digits {
        let unsigned = text.trim_start_matches('-');
        let (mantissa, exponent) = unsigned.split_once('E').unwrap_or((unsigned, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let digits: Vec<u8> = whole.bytes().chain(fraction.bytes()).skip_while(|&digit| digit == b'0').collect();
        let point = digits.len() as i64 - fraction.len() as i64 + exponent.parse().unwrap_or(0);
        Digits { is_negative: text.starts_with('-'), digits, point }.trimmed()
    }

    fn trimmed(mut self) -> Digits {
        while self.digits.pop_if(|digit| *digit == b'0').is_some() {}
        if self.is_zero() {
            self.point = 0;
        }
        self
    }

    pub fn is_zero(&self) -> bool {
        self.digits.is_empty()
    }

    pub fn is_halfway(&self, places: i64) -> bool {
        self.digits.last() == Some(&b'5') && self.point.saturating_add(places) == self.digits.len() as i64 - 1
    }

    /// Keeps `places` digits after the point; a negative count reaches before it.
    pub fn rounded(mut self, places: i64, tie: Tie) -> Digits {
        let Ok(kept) = usize::try_from(self.point.saturating_add(places)) else {
            return Digits { digits: Vec::new(), point: 0, ..self };
        };
        let grows = match tie {
            _ if !self.is_halfway(places) => self.digits.get(kept).is_some_and(|&digit| digit >= b'5'),
            Tie::Up => !self.is_negative,
            Tie::Even => self.digits[..kept].last().is_some_and(|digit| digit % 2 == 1),
        };
        self.digits.truncate(kept);
        if grows {
            while self.digits.pop_if(|digit| *digit == b'9').is_some() {}
            match self.digits.last_mut() {
                Some(digit) => *digit += 1,
                None => (self.digits, self.point) = (vec![b'1'], self.point + 1),
            }
        }
        self.trimmed()
    }

    fn between(&self, start: i64, end: i64) -> String {
        let digit = |at: i64| usize::try_from(at).ok().and_then(|at| self.digits.get(at)).map_or('0', |&d| d.into());
        (start..end).map(digit).collect()
    }

    /// The digits before the point, padded to `least`.
    pub fn whole(&self, least: usize) -> String {
        self.between((self.point - least as i64).min(0), self.point)
    }

    /// The digits after the point, padded to `least`.
    pub fn fraction(&self, least: usize) -> String {
        self.between(self.point, (self.point + least as i64).max(self.digits.len() as i64))
    }
}

impl std::fmt::Display for Digits {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}{}.{}", if self.is_negative { "-" } else { "" }, self.whole(1), self.fraction(1))
    }
}
