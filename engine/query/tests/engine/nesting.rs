//! A property test on enough rows for tables, batches and helpers: nested queries give the plain plan's answer.

use std::collections::BTreeMap;

use fastrand::Rng;
use xweir_query::Query;

use crate::host::{Documents, on_query_stack};

const RULES: [&str; 10] = [
    "hash_join",
    "sort_join",
    "decide_in_join",
    "total_in_join",
    "group_join",
    "semi_join",
    "split_aggregates",
    "keep_top",
    "pick_in_join",
    "group_by_text",
];

struct Draw(Rng);

impl Draw {
    fn pick(&mut self, options: &[&str]) -> String {
        options[self.0.usize(..options.len())].into()
    }

    fn rows(&mut self, name: &str, count: usize, has_oddities: bool) -> String {
        let value = |draw: &mut Draw| match draw.0.u32(..40) {
            0 if has_oddities => draw.pick(&["NaN", "x", "", "INF", "-0", "9007199254740993", "9007199254740992"]),
            1..4 => draw.pick(&["02", "2.5", " 3 ", "-1", "10.0"]),
            _ => draw.0.u32(..14).to_string(),
        };
        let row = |id| {
            let values: String =
                (0..[0, 1, 1, 1, 2][self.0.usize(..5)]).map(|_| format!("<v>{}</v>", value(self))).collect();
            let key = if self.0.u32(..9) > 0 { format!(" k='{}'", value(self)) } else { String::new() };
            format!(
                "<{name} id='{id}' g='{}' d='2024-01-{:02}'{key}>{values}</{name}>",
                self.0.u32(..3),
                self.0.u32(1..20)
            )
        };
        (0..count).map(row).collect()
    }

    fn operand(&mut self, var: &str) -> String {
        let plain = [
            "$/@k",
            "$/@k",
            "$/v",
            "$/v",
            "$/@g",
            "$/@id",
            "number($/@k)",
            "number($/@id)",
            "$/v/number()",
            "($/@id * 0.25)",
        ];
        let rare = [
            "xs:integer($/@g)",
            "xs:decimal($/@id)",
            "xs:float($/@k)",
            "(- $/@id)",
            "(if ($/@g = 1) then $/@id * 1.5 else 0)",
            "string($/@k)",
            "($/@k, 3)[1]",
            "$/v[. castable as xs:integer]/xs:integer(.)",
        ];
        (if self.0.u32(..5) > 0 { self.pick(&plain) } else { self.pick(&rare) }).replace('$', var)
    }

    fn comparison(&mut self) -> String {
        let mut sides = match self.0.u32(..12) {
            0 => ["xs:date($a/@d)".into(), self.pick(&["$b/@d", "xs:date($b/@d)"])],
            _ => [self.operand("$a"), self.operand("$b")],
        };
        self.0.shuffle(&mut sides);
        let operator = self.pick(&["=", "=", "=", "=", "=", "<", "<", "<=", ">", ">", ">=", "!=", "eq", "lt"]);
        format!("{}({} {operator} {})", if self.0.u32(..10) == 0 { "not" } else { "" }, sides[0], sides[1])
    }

    fn test(&mut self) -> String {
        match self.0.u32(..12) {
            0..5 => self.comparison(),
            5..8 => format!("{} and {}", self.comparison(), self.comparison()),
            8 => format!("{} and {} and {}", self.comparison(), self.comparison(), self.comparison()),
            9 => format!("{} or {}", self.comparison(), self.comparison()),
            10 => format!("{} and $b/@g > 0", self.comparison()),
            _ => format!("{0} >= number($a/@k) and {0} < $a/@k + 3", self.operand("$b")),
        }
    }

    fn query(&mut self) -> String {
        let (test, value, own) = (self.test(), self.operand("$b"), self.operand("$a"));
        let (block, aggregate) = (
            format!("(for $b in $B where {test} return $b)"),
            self.pick(&["count", "sum", "sum", "avg", "min", "max"]),
        );
        let body = match self.0.u32(..21) {
            0 => format!("for $a in $A, $b in $B where {test} return concat($a/@id, '-', $b/@id)"),
            1 => {
                format!("for $a in $A where {} $b in $B satisfies {test} return $a/@id", self.pick(&["some", "every"]))
            }
            18 | 19 => format!("for $a in $A return {block}[{}]/@id", self.pick(&["1", "last()"])),
            16 | 17 => format!("{aggregate}(for $a in $A, $b in $B where {test} return {value})"),
            2 => format!("for $a in $A return <a>{{$a/@id, {block}/v}}</a>"),
            3..6 => format!("for $a in $A return concat('', {aggregate}({block}/{}))", self.pick(&["v", "@id", "@k"])),
            6 => format!("for $a in $A return concat('', {aggregate}(for $b in $B where {test} return {value}))"),
            7 | 8 => format!("for $a in $A let $l := {block} return concat(count($l), ':', {aggregate}($l/v))"),
            9 | 10 => format!("for $a in $A where $a/v {} {block}/@k return $a/@id", self.pick(&["=", "=", "<"])),
            11 => format!(
                "for $a in $A where {own} {} (for $b in $B return {value}) return $a/@id",
                self.pick(&["=", "<", ">="])
            ),
            12 => format!(
                "for $a in $A return (for $b in $B where {test} order by $b/@k descending return $b/@k)[position() < 3]"
            ),
            13 => format!(
                "(for $a in $A, $b in $B order by number($a/@k), $b/@g descending return $b/@id + $a/@id)[position() <= {}]",
                self.0.u32(..9)
            ),
            14 => format!("for $a in $A order by count({block}), $a/@k empty greatest return {block}[last()]/@id"),
            15 => format!(
                "for $a in $A, $b in $B where {test} group by $k := string($b/@k), $g := $a/@g return concat($k, $g, count($a))"
            ),
            _ => {
                format!("for $a at $i in $A, $b at $j in $B where {test} and $j > $i order by $j return $i * 1000 + $j")
            }
        };
        format!("let $A := doc('rows.xml')/r/a let $B := doc('rows.xml')/r/b return {body}")
    }
}

#[test]
fn nested_queries_give_the_answer_of_the_plain_plan() {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (cases, first_seed, mut seen) =
        (setting("XWEIR_CASES", 1000), setting("XWEIR_SEED", 0), BTreeMap::<&str, u64>::new());
    on_query_stack(|| {
        for seed in first_seed..first_seed + cases {
            let (mut draw, mut documents) = (Draw(Rng::with_seed(seed)), Documents::default());
            let (left, right) = if seed % 25 == 0 { (800, 70) } else { (draw.0.usize(..15), draw.0.usize(..100)) };
            documents.add(
                "rows.xml",
                &format!("<r>{}{}</r>", draw.rows("a", left, seed % 3 == 0), draw.rows("b", right, seed % 3 == 0)),
            );
            let query = Query::new(&draw.query());
            let plan = query.compile(None).unwrap();
            let answer = documents.run(&plan);
            if let Ok(expected) = documents.run(&query.plain_plan().unwrap()) {
                assert_eq!(answer, Ok(expected), "seed {seed}: {}\n{plan}", query.text);
                plan.rewrites.iter().for_each(|rule| *seen.entry(rule).or_default() += 1);
            }
        }
    });
    assert!(
        RULES.iter().all(|rule| seen.get(rule).is_some_and(|count| count * 100 >= cases)),
        "a rule is rare: {seen:#?}"
    );
}
