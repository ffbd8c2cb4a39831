//! Random documents, tables, views and queries, over so few names and values that they often meet.

use fastrand::Rng;

use crate::property::Dice;

const NAMES: [&str; 3] = ["a", "b", "c"];
const NUMBERS: [&str; 7] = ["1", "2", "5", "10", "02", " 5 ", "2.5"];
const WORDS: [&str; 6] = ["x", "X", "xy", "", "NaN", "a&b"];

/// What a query may ask of a node beside its subtree.
const AROUND: [&str; 8] = [
    "base-uri()",
    "path()",
    "name(..)",
    "root()/*/@k",
    "ancestor::*/name()",
    "ancestor-or-self::a/b",
    "count(../*)",
    "count(preceding-sibling::a)",
];
const KEYS: [&str; 4] = ["string($x/@k)", "name($x)", "$x/b[1]", "count($x/*)"];
const AGGREGATES: [&str; 8] = [
    "count($x)",
    "count($x/c)",
    "sum($x/b)",
    "avg($x/b)",
    "min($x/@k)",
    "max($x/c)",
    "sum($x/*/(string-length() div 10e0))",
    "max($x ! name())",
];

pub struct Draw {
    pub rng: Rng,
    /// In how many of 100 values a word stands for a number.
    pub words: u32,
}

/// A path with its conditions apart, so that a query can be a view with a change.
#[derive(Clone)]
pub struct Path {
    start: &'static str,
    steps: Vec<(String, Vec<String>)>,
}

impl std::fmt::Display for Path {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(self.start)?;
        self.steps.iter().try_for_each(|(step, tests)| {
            write!(f, "{step}{}", tests.iter().map(|test| format!("[{test}]")).collect::<String>())
        })
    }
}

impl Dice for Draw {
    fn rng(&mut self) -> &mut Rng {
        &mut self.rng
    }
}

impl Draw {
    pub fn value(&mut self) -> &'static str {
        if self.chance(self.words) { self.pick(&WORDS) } else { self.pick(&NUMBERS) }
    }

    fn content(&mut self, depth: u32) -> String {
        if depth == 0 || (depth < 3 && self.chance(45)) {
            return self.value().replace('&', "&amp;");
        }
        (0..self.rng.usize(1..depth as usize + 3)).map(|_| self.element(depth - 1)).collect()
    }

    fn element(&mut self, depth: u32) -> String {
        // With no words about, only `a` nests, so that a `b` or `c` is always a number.
        let name = self.pick(&NAMES);
        let attribute =
            if self.chance(60) { format!(" k=\"{}\"", self.value().replace('&', "&amp;")) } else { String::new() };
        let content = if name == "a" || self.words > 0 { self.content(depth) } else { self.content(0) };
        format!("<{name}{attribute}>{content}</{name}>{}", if self.chance(3) { "<!--1-->" } else { "" })
    }

    pub fn document(&mut self) -> String {
        format!("<r{}>{}</r>", self.pick(&["", " k='1'", " k='5' xmlns:p='urn:p'"]), self.content(3))
    }

    fn comparison(&mut self) -> String {
        let subject = self.pick(&["b", "b", "b", "c", "c", "@k", "@k", "a/b", ".//c", "a/@k", "b/text()"]);
        let (operator, number) =
            (self.pick(&["=", "=", "!=", "<", "<=", ">", ">", ">="]), self.pick(&["1", "2", "2.5", "5", "7", "10"]));
        let text = self.pick(&["1", "2", "5", "x", "X", "", "10"]);
        match self.rng.u32(..25) {
            0..=8 => format!("{subject} {operator} {number}"),
            9 => format!("{number} {operator} {subject}"),
            10..=12 => format!("{subject} {operator} '{text}'"),
            13 => format!("{subject} = (2, {number})"),
            14 => format!("{subject}[number(.) {operator} {number}]"),
            15 => format!("{subject}[{}(., '{text}')]", self.pick(&["starts-with", "contains", "ends-with"])),
            16 => {
                format!("{subject}[{}(.) {operator} '{text}']", self.pick(&["normalize-space", "lower-case", "string"]))
            }
            17 => self.pick(&[
                format!("starts-with(@k, '{text}')"),
                format!("string(c) {operator} '{text}'"),
                format!("@k eq '{text}'"),
            ]),
            18 => format!("{} $v in {subject} satisfies $v {operator} {number}", self.pick(&["some", "every"])),
            19 => format!("count({subject}) {operator} {}", self.rng.u32(..3)),
            20 => format!("xs:{}(@k) {operator} {number}", self.pick(&["integer", "decimal", "double"])),
            21 => {
                self.pick(&["b[1]", "a[last()]/c", "max(c)", "b/number()", "count(c)", "../@k", "number(c[2])"])
                    .to_string()
                    + &format!(" {operator} {number}")
            }
            22 => self
                .pick(&["b[2]", "../b", "a[not(b[1] = '2')]", "c/string() = ''", "string(b[2]) = ''", "../../@k"])
                .into(),
            _ => subject.into(),
        }
    }

    fn condition(&mut self, depth: u32) -> String {
        match self.rng.u32(..if depth == 0 { 1 } else { 10 }) {
            9 => format!("{0} >= 2 and {0} < {1}", self.pick(&["b", "@k", "c"]), self.pick(&["2", "5", "'5'"])),
            0..=4 => self.comparison(),
            5 => format!("not({})", self.condition(depth - 1)),
            6 => format!("a[{}]", self.condition(depth - 1)),
            choice => format!(
                "({}) {} ({})",
                self.condition(depth - 1),
                if choice == 7 { "and" } else { "or" },
                self.condition(depth - 1)
            ),
        }
    }

    fn step(&mut self) -> String {
        self.pick(&["/a", "/a", "/a", "/b", "/c", "/*", "//a", "//b", "/node()", "/descendant-or-self::a"]).into()
    }

    pub fn index_path(&mut self) -> &'static str {
        self.pick(&["//b", "//@k", "//@*", "//*", "//*", "//a/c", "/*/*/b", "//text()", "/r/a/@*"])
    }

    pub fn path(&mut self) -> Path {
        let (start, mut steps) = match self.rng.u32(..10) {
            0..=2 => (
                "doc('db/t')",
                self.pick(&[vec!["/t", "/row"], vec!["/t", "/row"], vec!["//row"], vec!["/t"], vec!["//b"]]),
            ),
            _ => {
                let start = self.pick(&[
                    "collection('d')",
                    "collection('d')",
                    "collection('d')",
                    "collection('d/sub')",
                    "doc('d/0.xml')",
                ]);
                (
                    start,
                    self.pick(&[vec!["/r", "/a"], vec!["/r", "/a"], vec!["//a"], vec!["/*", "/*"], vec!["/r"], vec![]]),
                )
            }
        };
        let more = self.chance(25).then(|| self.step());
        steps.extend(more.as_deref());
        let mut path = Path { start, steps: steps.into_iter().map(|step| (step.to_string(), Vec::new())).collect() };
        (0..self.pick(&[0, 0, 1, 1, 1, 2])).for_each(|_| self.add_condition(&mut path));
        path
    }

    fn add_condition(&mut self, path: &mut Path) {
        let (above, condition) = (usize::from(self.chance(15)), self.condition(2));
        path.steps.iter_mut().rev().skip(above).take(1).for_each(|step| step.1.push(condition.clone()));
    }

    /// A path that has much in common with `path`.
    pub fn near(&mut self, mut path: Path) -> Path {
        for _ in 0..self.rng.u32(..3) {
            let at = self.rng.usize(..path.steps.len().max(1));
            match (self.rng.u32(..9), path.steps.get_mut(at)) {
                (0..=1, _) => self.add_condition(&mut path),
                (2..=3, _) => path.steps.iter_mut().rev().take(1).for_each(|step| drop(step.1.pop())),
                (4, Some(step)) => step
                    .1
                    .iter_mut()
                    .for_each(|test| *test = test.replace(self.pick(&["2", "5", "1"]), self.pick(&["2", "5", "7"]))),
                (5, Some(step)) => step.0 = self.step(),
                (6, _) => drop(path.steps.pop()),
                (7, _) if path.start.contains("'d'") || path.start.contains("'d/") => {
                    path.start = self.pick(&["collection('d')", "doc('d/0.xml')"])
                }
                _ => path.steps.push((self.step(), Vec::new())),
            }
        }
        path
    }

    /// Groups the nodes of the path. A view has many keys and aggregates, so that it has those of most queries.
    pub fn aggregate(&mut self, path: &Path, is_view: bool) -> String {
        let percent = if is_view { 75 } else { 25 };
        let [keys, aggregates] = [&KEYS[..], &AGGREGATES[..]]
            .map(|all| Vec::from_iter(all.iter().copied().filter(|_| self.chance(percent))));
        if keys.is_empty() {
            return self.pick(&AGGREGATES[..6]).replace("$x", &path.to_string());
        }
        let bindings = Vec::from_iter(keys.iter().enumerate().map(|(number, key)| format!("$k{number} := {key}")));
        let on_top =
            self.pick(&["", "", "where count($x) > 1", "order by count($x), string($k0) descending", "where $x/c"]);
        format!(
            "for $x in {path} group by {} {on_top} return string-join(($k0, {}), ' ')",
            bindings.join(", "),
            [&["'|'"], &aggregates[..]].concat().join(", ")
        )
    }

    /// A query around two paths. Between them, the forms call on every rewrite rule.
    pub fn query(&mut self, p: &Path, q: &Path) -> String {
        let test = self.condition(1);
        let leaf = self.pick(&["b", "c", "@k", "*", "text()", ".//b", ".//@k"]);
        let up = self.pick(&[
            "..",
            "../..",
            "../b",
            "following-sibling::*[1]",
            "preceding-sibling::b",
            "ancestor::*[1]/@k",
            "following::c[1]",
            "root()",
        ]);
        match self.rng.u32(..58) {
            0..=8 => p.to_string(),
            9..=11 => format!("{p}/{leaf}"),
            12 => format!("{p}/{up}"),
            13 => format!("{p}[{}]/{leaf}", self.pick(&["1", "2", "last()", "position() < 3"])),
            14 => format!("({p})[{}]", self.pick(&["1", "last()", "position() <= 2", "1 + 1"])),
            15 => format!("{p} {} {q}", self.pick(&["|", "except", "intersect"])),
            16 => format!("count({p}), exists({q}), count({p}//b) > 0"),
            17 => format!("for $x in {p} where $x[{test}] return $x/{leaf}"),
            18 => format!(
                "for $x at $i in {p} let $k := $x/@k where $k > 1 order by string($x) descending return <x i='{{$i}}'>{{$k, $x/b}}</x>"
            ),
            19 => format!("for $x in {p}, $y in $x/* where $y/@k > 2 return (name($x), $y)"),
            20 => format!("for $x in {p}, $y in $x/* return $y/{leaf}"),
            21 => format!("for $x in {p}, $y in {q} where string-length($y) < 6 and $x/{leaf} = $y/b return $y/{leaf}"),
            22 => format!("for $x in {p} return count({q}[b = $x/c or @k = $x/@k])"),
            23 => format!("for $n in (1, 2, 5.0, '5', 10e0) return count({p}[b = $n])"),
            24 => format!(
                "for $x in {p} group by $k := string($x/b[1]) return concat($k, ':', count($x), name($x[1]/..))"
            ),
            25 => format!("declare function local:f($s, $n) {{ $s[b > $n] }}; local:f({p}, 2)/{leaf}"),
            26 => format!("let $s := {p} let $unused := 1 for $i in 1 to 3 return $s[$i]/{leaf}"),
            27 => format!("for $x in {p} return if ($x/c = {q}/b) then $x/{up} else ()"),
            28 => format!("{p}[b[1] castable as xs:double][b[1] > 2]"),
            29 => format!("{p}[string-length(.) > 1][{test}]"),
            30 => format!(
                "declare function local:up($n) {{ if ($n/..) then local:up($n/..) else count($n//b) }}; {p} ! local:up(.)"
            ),
            31 => format!("{p}/descendant::b[{}]", self.pick(&["1", "@k", ". = '2'"])),
            32 => format!("for $x in {p} return $x//b[. = $x/../*/c]"),
            33 => format!(
                "{p}[{test}]/{leaf} {} {p}[{}]/{leaf}",
                self.pick(&["|", "except", "intersect"]),
                self.condition(1)
            ),
            34 => format!(
                "for $x in {p}, $z in collection('d')//c, $y in {q} where $x/@k = $y/@k and $y/b = $z return $z"
            ),
            35 => format!(
                "for $x at $i in {p}, $y at $j in collection('d')//b order by $j where $i = $j return ($x/@k, $y)"
            ),
            36 => format!(
                "count((for $x in {p}, $y in (collection('d')//b ! <y k='{{.}}'/>) where $y/@k = $x/@k return $y){})",
                self.pick(&["", "/."])
            ),
            37 => format!(
                "for $x as element({}) in {p} return if ($x[{test}]) then () else $x[b]/{leaf}",
                self.pick(&["", "a", "row"])
            ),
            38 => format!("for $x in {p} return $x/../*[@k = $x/b]"),
            39 => format!("for $x in {p} return count({q}[b > number($x/@k)]/c)"),
            40 => format!("for $x in {p} let $l := {q}[@k < $x/@k] return (count($l), sum($l/@k))"),
            41 => format!("for $x in {p} return max({q}[b = $x/@k]/@k)"),
            42 => format!("for $x in {p} where $x/c = {q}[@k = $x/@k]/b return $x/{leaf}"),
            43 => format!("(for $x in {p} order by $x/@k descending return $x/{leaf})[position() < 3]"),
            44 => format!(
                "<all>{{for $x in {p} return <x xmlns:q='urn:q'>{{$x/b, $x/c, $x/text()}}<y>{{$x/@k, 1}}</y></x>}}</all>"
            ),
            46 => format!("for $x in {p} return ({q}[@k < $x/@k])[{}]/{up}", self.pick(&["1", "last()"])),
            48 => format!(
                "{p}//({}){}",
                self.pick(&["b | c", "a | b | @k", "c, a/b"]),
                self.pick(&["", "[. = '2']", "[1]", "/@k"])
            ),
            49 => format!("for $n in (2, 5) return count({p}[{} $n])", self.pick(&["b =", "@k >", "c !="])),
            50 => format!(
                "{p}/*[not(@k = {}::*/@k)]/name()",
                self.pick(&["preceding-sibling", "following-sibling", "preceding", "following"])
            ),
            51..=53 => format!("{p}/{}", self.pick(&AROUND)),
            54 => format!(
                "for $x in {p} return <x>{{$x/{}}}</x>",
                self.pick(&["a/b", "b/name()", "a[b = '2']/c", "*/@k/string()"])
            ),
            55 => format!(
                "declare function local:t($n) {{ typeswitch ($n) case text() return $n[not(parent::c)] case element(b) return <i>{{$n/@k, $n/node() ! local:t(.)}}</i> default return $n/node() ! local:t(.) }}; {p} ! local:t(.)"
            ),
            56 => format!("for $x in {p} return fold-left($x/*, 0, function($n, $e) {{ $n + count($e/{leaf}) }})"),
            45 => format!("{p}[some $x in b, $y in c[. > 1] satisfies $x << $y or contains(zero-or-one($x/@k), '1')]"),
            _ => format!("some $x in {p}, $y in {q} satisfies $x << $y and $x/@k = $y/@k"),
        }
    }
}
