//! Values as bytes that sort as the values do: NULL, then numbers, then text by code point, then blobs. No key begins
//! another, so keys can be strung together.

use xweir_query::plan::SortKey;

use crate::database::row::Value;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    /// Short, for a column with no other numbers.
    Integer,
    /// Text is a decimal number.
    Decimal,
    Any,
}

pub fn append(value: Value, encoding: Encoding, way: SortKey, key: &mut Vec<u8>) {
    let start = key.len();
    match (value, encoding) {
        (Value::Null, _) => key.push(if way.empty_greatest { 0xFE } else { 1 }),
        (Value::Integer(integer), Encoding::Integer) => {
            let length = 8 - (if integer < 0 { !integer } else { integer }).leading_zeros() as u8 / 8;
            key.push(if integer < 0 { 0x1F - length } else { 0x20 + length });
            key.extend_from_slice(&integer.to_be_bytes()[8 - length as usize..]);
        }
        (Value::Text(digits) | Value::Blob(digits), Encoding::Decimal) => decimal(digits, key),
        (Value::Real(real), _) => number(real, 0, key),
        // A large integer lies within 1,024 of the nearest double.
        (Value::Integer(integer), _) => {
            number(integer as f64, (i128::from(integer) - integer as f64 as i128) as i16, key)
        }
        (Value::Text(bytes) | Value::Blob(bytes), _) => {
            key.push(if let Value::Text(_) = value { 3 } else { 4 });
            // A zero byte is doubled with 0xFF, so the closing pair sorts a prefix before whatever extends it.
            bytes.iter().for_each(|&byte| key.extend_from_slice(&[byte, 0xFF][..if byte == 0 { 2 } else { 1 }]));
            key.extend_from_slice(&[0, 0]);
        }
    }
    if way.descending {
        invert(&mut key[start..]);
    }
}

fn invert(bytes: &mut [u8]) {
    bytes.iter_mut().for_each(|byte| *byte = !*byte);
}

/// NaN comes last, as in PostgreSQL.
fn number(nearest: f64, excess: i16, key: &mut Vec<u8>) {
    let bits = if nearest.is_nan() { u64::MAX >> 1 } else { (nearest + 0.0).to_bits() };
    key.push(2);
    key.extend_from_slice(&(if bits >> 63 == 1 { !bits } else { bits | 1 << 63 }).to_be_bytes());
    key.extend_from_slice(&(excess as u16 ^ 1 << 15).to_be_bytes());
}

/// The sign, the place of the first digit that is not 0, and the digits from there.
fn decimal(text: &[u8], key: &mut Vec<u8>) {
    let (is_negative, unsigned) = text.strip_prefix(b"-").map_or((false, text), |rest| (true, rest));
    let digits = || unsigned.iter().copied().filter(u8::is_ascii_digit);
    let Some(zeros) = digits().position(|digit| digit != b'0') else {
        return key.push(match text {
            b"-Infinity" => 2,
            b"Infinity" => 6,
            b"NaN" => 7,
            _ => 4,
        });
    };
    key.push(if is_negative { 3 } else { 5 });
    let (start, whole) = (key.len(), unsigned.iter().take_while(|byte| byte.is_ascii_digit()).count());
    key.extend_from_slice(&((whole as i32 - zeros as i32) as u32 ^ 1 << 31).to_be_bytes());
    key.extend(digits().skip(zeros));
    while key.pop_if(|digit| *digit == b'0').is_some() {}
    key.push(0);
    if is_negative {
        invert(&mut key[start..]);
    }
}

#[cfg(test)]
mod tests {
    use super::Value::*;
    use super::*;

    fn assert_ascending(values: &[Value], encoding: Encoding) {
        for descending in [false, true] {
            let keys = values.iter().map(|&value| {
                let mut key = Vec::new();
                append(value, encoding, SortKey { descending, empty_greatest: false }, &mut key);
                [key, vec![0xFF]].concat()
            });
            assert!(keys.collect::<Vec<_>>().is_sorted_by(|a, b| if descending { a > b } else { a < b }));
        }
    }

    #[test]
    fn keys_sort_as_their_values_do() {
        let numbers = [Null, Real(f64::NEG_INFINITY), Integer(i64::MIN), Real(-0.5), Integer(0), Integer(9), Real(9.5)];
        let large = [Integer(1 << 53), Integer((1 << 53) + 1), Integer(i64::MAX), Real(-f64::NAN)];
        let texts = [Text(b""), Text(b"B"), Text(b"a"), Text(b"a\0"), Text(b"ab"), Blob(b"")];
        assert_ascending(&[&numbers[..], &large, &texts].concat(), Encoding::Any);
        assert_ascending(&[i64::MIN, -257, -256, -2, -1, 0, 1, 255, 256, i64::MAX].map(Integer), Encoding::Integer);
        let decimals =
            ["-Infinity", "-100", "-99.5", "-99", "-0.01", "0.00", "0.009", "0.01", "1", "1.001", "10", "NaN"];
        assert_ascending(&decimals.map(|text| Text(text.as_bytes())), Encoding::Decimal);
    }
}
