//! Row keys as bytes that sort as the rows do: NULL, then numbers, then text by code point, then blobs.

use super::table::Value;

pub fn append(value: Value, key: &mut Vec<u8>) {
    let mut number = |nearest: f64, excess: i16| {
        let bits = (nearest + 0.0).to_bits();
        key.push(2);
        key.extend_from_slice(&(if bits >> 63 == 1 { !bits } else { bits | 1 << 63 }).to_be_bytes());
        key.extend_from_slice(&(excess as u16 ^ 1 << 15).to_be_bytes());
    };
    match value {
        Value::Null => key.push(1),
        Value::Real(real) => number(real, 0),
        // A large integer lies within 1,024 of the nearest double.
        Value::Integer(integer) => number(integer as f64, (i128::from(integer) - integer as f64 as i128) as i16),
        Value::Text(bytes) | Value::Blob(bytes) => {
            key.push(if let Value::Text(_) = value { 3 } else { 4 });
            // A zero byte is doubled with 0xFF, so the closing pair sorts a prefix before whatever extends it.
            bytes.iter().for_each(|&byte| key.extend_from_slice(&[byte, 0xFF][..if byte == 0 { 2 } else { 1 }]));
            key.extend_from_slice(&[0, 0]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_as_their_values_do() {
        use Value::*;
        let ascending = [
            Null,
            Real(f64::NEG_INFINITY),
            Integer(i64::MIN),
            Real(-0.5),
            Integer(0),
            Integer(9),
            Real(9.5),
            Integer(1 << 53),
            Integer((1 << 53) + 1),
            Integer(i64::MAX),
            Text(b""),
            Text(b"B"),
            Text(b"a"),
            Text(b"a\0"),
            Text(b"ab"),
            Blob(b""),
        ];
        let keys = ascending.map(|value| {
            let mut key = Vec::new();
            append(value, &mut key);
            append(Blob(b"\xFF"), &mut key);
            key
        });
        assert!(keys.is_sorted_by(|a, b| a < b));
    }
}
