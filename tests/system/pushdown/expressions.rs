//! Random conditions, join conditions, sort keys and aggregates over fields. Most suit the fields' types.

use fastrand::Rng;
use xweir_test_databases::Kind;

use super::shape::Field;
use super::tables::escape;
use super::values::Type;
use crate::property::Dice;

const OPERATORS: [&str; 8] = ["=", "=", "=", "!=", "<", "<=", ">", ">="];

pub struct Draw {
    pub rng: Rng,
    pub kind: Kind,
}

impl Dice for Draw {
    fn rng(&mut self) -> &mut Rng {
        &mut self.rng
    }
}

impl Draw {
    /// One that suits, or any if none does.
    pub fn field_where(&mut self, fields: &[Field], suits: impl Fn(&Field) -> bool) -> Field {
        let suitable: Vec<_> = fields.iter().filter(|field| suits(field)).cloned().collect();
        self.pick(if suitable.is_empty() { fields } else { &suitable })
    }

    pub fn single(&mut self, fields: &[Field]) -> Field {
        let field = self.field_where(fields, |field| !field.repeats);
        if field.repeats { Field { path: format!("({})[1]", field.path), repeats: false, ..field } } else { field }
    }

    pub fn sample(&mut self, of: Type) -> &'static str {
        self.pick(&of.samples(self.kind))
    }

    fn string(&mut self, of: Type) -> String {
        let of = if self.chance(8) { self.pick(&[Type::Digits, Type::Text, Type::Double]) } else { of };
        format!("\"{}\"", escape(self.sample(of)))
    }

    fn substring(&mut self, of: Type) -> String {
        let whole = self.sample(of).chars().skip(self.pick(&[0, 0, 1, 2]));
        format!("\"{}\"", escape(&whole.take(self.pick(&[1, 1, 2, 4, 30])).collect::<String>()))
    }

    fn number(&mut self, of: Type) -> String {
        let other = self.pick(&[Type::Key, Type::Big, Type::Decimal, Type::Double]);
        let of = if of.is_number() && self.chance(80) { of } else { other };
        match self.sample(of) {
            special @ ("NaN" | "INF" | "-INF") => format!("xs:double('{special}')"),
            number => number.trim().into(),
        }
    }

    /// Some have more places than a column of the type, or lie outside its range.
    pub fn typed_constant(&mut self, cast: &str, of: Type) -> String {
        let text = match of {
            _ if of.is_time() && self.chance(55) => self.pick(&[
                "2024-01-02T05:04:05+02:00",
                "2024-01-02T03:04:05.3",
                "2024-01-02T03:04:04.7Z",
                "2024-01-02T03:04:05.6004",
                "1999-12-31T23:59:59.4",
                "1999-12-31T22:00:00.000001",
                "1960-01-01T00:00:00",
                "9999-12-31T23:59:59.9",
            ]),
            _ if of.is_exact() && cast != "xs:integer" && self.chance(45) => {
                self.pick(&["1.504", "1.496", "7.00001", "6.6", "-0.254", "-0.001", "-1.2", "100000000.5"])
            }
            Type::Date if self.chance(20) => self.pick(&["2024-01-02Z", "2024-01-02+02:00", "2024-02-29-05:00"]),
            _ => self.sample(of),
        };
        format!("{cast}(\"{}\")", escape(text))
    }

    /// A test of one value.
    fn value_test(&mut self, field: &Field) -> String {
        let (Field { path, of, .. }, operator) = (field.clone(), self.pick(&OPERATORS));
        let (string, number, cast) = (self.string(of), self.number(of), self.pick(of.casts()));
        let casts = !field.has_blanks || self.chance(3);
        let choice = self.rng.u32(..24);
        if field.repeats && choice >= 14 {
            return format!(
                "{path}[{}]",
                self.value_test(&Field { path: ".".into(), repeats: false, ..field.clone() })
            );
        }
        match choice {
            0..=4 if casts && of.is_number() => format!("{path} {operator} {number}"),
            5 if casts && of.is_number() => format!("{number} {operator} {path}"),
            6 if casts && of.is_number() => format!("{path} {operator} ({number}, {})", self.number(of)),
            0..=7 if casts && !of.is_text() => format!("{path} {operator} {}", self.typed_constant(cast, of)),
            8 | 9 => format!("{path} {operator} ({string}, {}, {})", self.string(of), self.string(of)),
            10 => format!("{}({path})", self.pick(&["exists", "empty", "boolean"])),
            11 if !path.contains(['@', '(']) => format!("{path}/text() {operator} {string}"),
            14..=16 => {
                format!("{}({path}, {})", self.pick(&["contains", "starts-with", "ends-with"]), self.substring(of))
            }
            17 | 18 => {
                format!("{}({path}) {operator} {string}", self.pick(&["normalize-space", "lower-case", "string"]))
            }
            19 => {
                let (search, form) =
                    (self.pick(&["contains", "ends-with"]), self.pick(&["lower-case", "normalize-space"]));
                format!("{search}({form}({path}), {})", self.substring(of).to_lowercase())
            }
            20 => format!("number({path}) {operator} {number}"),
            21 | 22 if casts => {
                let operator = self.pick(&[operator, operator, "eq", "ne", "lt", "ge"]);
                format!("{cast}({path}) {operator} {}", self.typed_constant(cast, of))
            }
            23 => format!("{path} {} {string}", self.pick(&["eq", "ne", "le", "gt"])),
            _ => format!("{path} {operator} {string}"),
        }
    }

    pub fn condition(&mut self, fields: &[Field], depth: u32) -> String {
        match self.rng.u32(..if depth == 0 { 10 } else { 16 }) {
            0 => {
                let operator = self.pick(&OPERATORS);
                self.comparison(fields, operator, fields)
            }
            1..=9 => {
                let field = self.pick(fields);
                self.value_test(&field)
            }
            10 | 11 => format!("not({})", self.condition(fields, depth - 1)),
            choice => {
                let [left, right] = [(); 2].map(|()| self.condition(fields, depth - 1));
                format!("({left} {} {right})", if choice < 14 { "and" } else { "or" })
            }
        }
    }

    /// Of two fields. Untyped, they compare as text even where both columns hold numbers.
    fn comparison(&mut self, left: &[Field], operator: &str, right: &[Field]) -> String {
        let (left, right) = match self.rng.u32(..10) {
            0..=5 => {
                let is_key = |field: &Field| matches!(field.of, Type::Key | Type::Digits);
                (self.field_where(left, is_key), self.field_where(right, is_key))
            }
            6 | 7 => {
                let is_words = |field: &Field| field.of.is_words();
                (self.field_where(left, is_words), self.field_where(right, is_words))
            }
            _ => {
                let left = self.pick(left);
                let right = self.field_where(right, |field| field.of.is_number() == left.of.is_number());
                (left, right)
            }
        };
        let are_single = !left.repeats && !right.repeats;
        let casts = are_single && [&left, &right].iter().all(|field| field.of.is_number() && !field.has_blanks);
        let (cast, left, right) = (self.pick(left.of.casts()), left.path, right.path);
        match self.rng.u32(..16) {
            0 | 1 if casts => format!("{cast}({left}) {operator} {right}"),
            2 if are_single => {
                format!("{0}({left}) {operator} {0}({right})", self.pick(&["number", "string", "lower-case"]))
            }
            3 if are_single && operator == "=" => format!("{left} eq {right}"),
            4..=9 => format!("{right} {operator} {left}"),
            _ => format!("{left} {operator} {right}"),
        }
    }

    /// A join condition.
    pub fn link(&mut self, left: &[Field], right: &[Field]) -> String {
        let operator = if self.chance(90) { "=" } else { self.pick(&OPERATORS) };
        let first = self.comparison(left, operator, right);
        match self.rng.u32(..20) {
            0 => format!("{first} and {}", self.comparison(left, "!=", right)),
            1 => format!("({first} or {})", self.comparison(left, "=", right)),
            _ => first,
        }
    }

    /// At most one value, to sort or group by.
    pub fn key(&mut self, fields: &[Field]) -> String {
        let Field { path, of, has_blanks, .. } = self.single(fields);
        match self.rng.u32(..12) {
            0..=4 if !has_blanks => format!("{}({path})", self.pick(of.casts())),
            5 | 6 => format!("{}({path})", self.pick(&["string", "number", "lower-case", "normalize-space"])),
            _ => path,
        }
    }

    pub fn order_by(&mut self, fields: &[Field]) -> String {
        let term = |_| {
            let (direction, empty) =
                (self.pick(&["", " descending"]), self.pick(&["", "", " empty greatest", " empty least"]));
            format!("{}{direction}{empty}", self.key(fields))
        };
        let terms: Vec<_> = (0..3).map(term).collect();
        format!("{}order by {}", self.pick(&["", "", "stable "]), terms[..self.pick(&[1, 1, 2, 3])].join(", "))
    }

    /// One value from all of `elements`.
    pub fn aggregate(&mut self, elements: &str, fields: &[Field]) -> String {
        let (any, function) = (self.pick(fields), self.pick(&["sum", "sum", "avg", "min", "max"]));
        let number = self.field_where(fields, |field| field.of.is_number() && !field.has_blanks);
        let adds = number.of.is_number() && !number.has_blanks;
        match self.rng.u32(..14) {
            0..=3 if adds => format!("{function}({elements}/{})", number.path),
            4 | 5 if adds => format!("{function}({elements}/{}/{}(.))", number.path, self.pick(number.of.casts())),
            6 | 7 => {
                let cast = if any.has_blanks { "string" } else { self.pick(any.of.casts()) };
                format!("{}({elements}/{} ! {cast}(.))", self.pick(&["min", "max"]), any.path)
            }
            8 => format!("count(distinct-values({elements}/{}))", any.path),
            9 | 10 => format!("{}({elements}/{})", self.pick(&["count", "count", "exists", "empty"]), any.path),
            _ => format!("count({elements})"),
        }
    }

    pub fn xql_condition(&mut self, fields: &[Field], depth: u32) -> String {
        let Field { path, of, .. } = self.pick(fields);
        let (path, operator) = (path.replace("text()", "textNode()"), self.pick(&["=", "=", "!=", "$lt$", "$ge$"]));
        // XQL has no escapes, exponents or signs.
        let text = self.sample(of).replace('\'', "");
        match self.rng.u32(..if depth == 0 { 6 } else { 9 }) {
            0 => path,
            1 | 2 if of.is_number() => format!("{path} {operator} {}", self.pick(&["2", "7", "1.5", "0.1"])),
            3 => format!("{path} {} '{text}'", self.pick(&["$ieq$", "$ilt$"])),
            1..=5 => format!("{}{path} {operator} '{text}'", self.pick(&["", "", "", "$all$ "])),
            6 => format!("$not$ ({})", self.xql_condition(fields, depth - 1)),
            _ => {
                let [left, right] = [(); 2].map(|()| self.xql_condition(fields, depth - 1));
                format!("({left}) {} ({right})", self.pick(&["$and$", "$or$"]))
            }
        }
    }
}
