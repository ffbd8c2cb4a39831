//! Random queries around paths, in each of the spellings that a database could be given the work for.

use super::expressions::Draw;
use super::paths::Path;
use super::shape::{self, Field};
use crate::property::Dice;

impl Draw {
    /// A query on the first path, which may join it with the others.
    pub fn query(&mut self, paths: &[Path; 3]) -> String {
        let [p, q, _] = paths;
        match self.rng.u32(..20) {
            0..=3 => self.selection(p),
            4 => self.set_operation(p),
            5..=11 => self.any_join(paths),
            12 | 13 => self.summary(p),
            14..=16 => self.grouping(p, q),
            _ => self.sorting(p),
        }
    }

    pub fn any_join(&mut self, [p, q, r]: &[Path; 3]) -> String {
        match self.rng.u32(..8) {
            0..=3 => self.join(p, q),
            4 => self.join_of_three(p, q, r),
            _ => self.semi_join(p, q),
        }
    }

    /// What to return for the variable.
    fn output(&mut self, variable: &str, path: &Path) -> String {
        let [first, second] = [(); 2].map(|()| self.single(&shape::of(variable, path.fields())).path);
        match self.rng.u32(..9) {
            0..=2 => variable.into(),
            3 => format!("string({first})"),
            4 => format!("<r k=\"{{{first}}}\">{{{second}}}</r>"),
            5 => format!("({first}, {second})"),
            _ => first,
        }
    }

    pub fn limited(&mut self, items: &str) -> String {
        let count = self.pick(&[0, 1, 2, 3, 3, 5]);
        match self.rng.u32(..8) {
            0..=2 => format!("({items})[position() {} {count}]", self.pick(&["<=", "<=", "<"])),
            3 | 4 => format!("({items})[{}]", self.pick(&["1", "1", "2", "last()"])),
            5 => format!("head({items})"),
            _ => format!("subsequence({items}, {}, {count})", self.pick(&[1, 1, 2, 4])),
        }
    }

    /// The items, their number or the first few.
    fn finished(&mut self, items: String) -> String {
        match self.rng.u32(..10) {
            0 => format!("count({items})"),
            1 => self.limited(&items),
            _ => items,
        }
    }

    fn selection(&mut self, p: &Path) -> String {
        let (leaf, x) = (self.pick(p.fields()).path, shape::of("$x", p.fields()));
        match self.rng.u32(..14) {
            0..=2 => p.to_string(),
            3..=5 => format!("{p}/{leaf}"),
            6 => format!("{p}{}", self.pick(&["/*", "/@*", "//text()", "/*/*", "/node()[1]", "/string()"])),
            7 => format!("{p}{}", self.pick(&["/..", "/../@*", "/ancestor::*/name()", "/following-sibling::*[1]"])),
            8 => format!("{p}/{leaf}/.."),
            9 => format!("{p}[{}]/{leaf}", self.pick(&["1", "2", "last()", "position() <= 2"])),
            10 => format!("for $x at $i in {p} where {} return ($i, $x/{leaf})", self.condition(&x, 1)),
            11 if self.chance(30) => format!("doc('{}')", p.uri),
            _ => format!("for $x in {p} where {} return {}", self.condition(&x, 2), self.output("$x", p)),
        }
    }

    /// Within one document, since the order between two is not specified.
    fn set_operation(&mut self, p: &Path) -> String {
        let [first, second] = [(); 2].map(|()| format!("/{}", self.pick(p.fields()).path));
        let (left, right) = self.pick(&[("", ""), (&first, &first), (&first, &first), (&first, &second)]);
        let (near, condition) = (self.near(p.clone()), self.condition(p.fields(), 1));
        let operator = self.pick(&["|", "|", "intersect", "except"]);
        self.finished(format!("{p}{left} {operator} {near}[{condition}]{right}"))
    }

    fn join(&mut self, p: &Path, q: &Path) -> String {
        let (x, y) = (shape::of("$x", p.fields()), shape::of("$y", q.fields()));
        let both = [x.clone(), y.clone()].concat();
        let (link, inner) = (self.link(&x, &y), format!("{q}[{}]", self.link(q.fields(), &x)));
        let (of_x, of_y) = (self.output("$x", p), self.output("$y", q));
        let pairs = format!("for $x in {p}, $y in {q} where {link}");
        let items = match self.rng.u32(..16) {
            0..=2 => format!("{pairs} return ({of_x}, {of_y})"),
            3 => format!("{pairs} and {} return {of_y}", self.condition(&both, 1)),
            4 | 5 => format!("{pairs} {} return ({of_x}, {of_y})", self.order_by(&both)),
            6 | 7 => format!("for $x in {p}, $y in {inner} return {of_y}"),
            8 => format!("for $x in {p} return for $y in {q} where {link} return {of_y}"),
            9 => format!(
                "for $x in {p} return <x>{{<k>{{{of_x}}}</k>, for $y in {q} where {link} return <y>{{{of_y}}}</y>}}</x>"
            ),
            10 => format!("for $x in {p} let $all := {inner} return ({of_x}, {})", self.aggregate("$all", q.fields())),
            11 => format!("for $x in {p}, $y allowing empty in {inner} return ({of_x}, {of_y})"),
            // A row that is joined twice is still one node, with one parent.
            12 => format!("({pairs} return $y)/{}", self.pick(&[".", "..", "*[1]"])),
            13 => format!("{pairs} return ($x is $y, count($y/../*), $y is ({q})[1])"),
            14 => format!("({pairs} return $y) {} {}", self.pick(&["intersect", "except", "|"]), self.near(q.clone())),
            _ => self.aggregate(&format!("({pairs} return $y)"), q.fields()),
        };
        self.finished(items)
    }

    fn join_of_three(&mut self, p: &Path, q: &Path, r: &Path) -> String {
        let [x, y, z] = [("$x", p), ("$y", q), ("$z", r)].map(|(variable, path)| shape::of(variable, path.fields()));
        let (first, middle) = (self.link(&x, &y), self.pick(&[&x, &y, &y]));
        let second = self.link(middle, &z);
        let output = format!("({}, {})", self.output("$x", p), self.output("$z", r));
        let items = match self.rng.u32(..5) {
            0 | 1 => format!("for $x in {p}, $y in {q}, $z in {r} where {first} and {second} return {output}"),
            2 => format!("for $z in {r}, $x in {p}, $y in {q} where {first} and {second} return {output}"),
            3 => format!("for $x in {p}, $y in {q} where {first} return for $z in {r} where {second} return {output}"),
            _ => format!("for $x in {p} where some $y in {q}, $z in {r} satisfies {first} and {second} return $x"),
        };
        self.finished(items)
    }

    fn semi_join(&mut self, p: &Path, q: &Path) -> String {
        let (x, y) = (shape::of("$x", p.fields()), shape::of("$y", q.fields()));
        let all: Vec<_> = shape::of(&q.to_string(), q.fields());
        let all: Vec<_> = all.into_iter().map(|field| Field { repeats: true, ..field }).collect();
        let not = self.pick(&["", "not"]);
        let test = match self.rng.u32(..8) {
            0 => {
                let link = self.link(p.fields(), &all);
                return self.finished(format!("{p}[{not}({link})]"));
            }
            1 | 2 => self.link(&x, &all),
            3 | 4 => format!("{} $y in {q} satisfies {}", self.pick(&["some", "some", "every"]), self.link(&x, &y)),
            5 => format!("{}({q}[{}])", self.pick(&["exists", "empty", ""]), self.link(q.fields(), &x)),
            6 => format!("exists(for $y in {q} where {} return $y)", self.link(&x, &y)),
            _ => format!("count({q}[{}]) {}", self.link(q.fields(), &x), self.pick(&["> 0", "= 0", "> 1"])),
        };
        let more = if self.chance(20) { format!(" or {}", self.condition(&x, 0)) } else { String::new() };
        let output = self.output("$x", p);
        self.finished(format!("for $x in {p} where {not}({test}){more} return {output}"))
    }

    fn summary(&mut self, p: &Path) -> String {
        let [first, second] = [(); 2].map(|()| self.aggregate(&p.to_string(), p.fields()));
        match self.rng.u32(..8) {
            0 => format!("distinct-values({p}/{})", self.pick(p.fields()).path),
            1 => format!("distinct-values(for $x in {p} return {})", self.key(&shape::of("$x", p.fields()))),
            2 => format!("{first}, {second}"),
            3 => format!("{}({p})", self.pick(&["exists", "empty"])),
            _ => first,
        }
    }

    fn grouping(&mut self, p: &Path, q: &Path) -> String {
        let mut fields = shape::of("$x", p.fields());
        let mut clauses = format!("for $x in {p}");
        if self.chance(25) {
            let y = shape::of("$y", q.fields());
            clauses += &format!(", $y in {q} where {}", self.link(&fields, &y));
            fields.extend(y);
        }
        clauses += &format!(" group by $k := {}", self.key(&fields));
        let mut keys = "$k";
        if self.chance(20) {
            clauses += &format!(", $j := {}", self.key(&fields));
            keys = "$k, $j";
        }
        let [first, second] = [(); 2].map(|()| self.aggregate("$x", p.fields()));
        clauses += self.pick(&["", "", "", " where count($x) > 1"]);
        clauses += &match self.rng.u32(..5) {
            0 | 1 => format!(" order by {keys}{}", self.pick(&["", " descending", " empty greatest"])),
            2 => format!(" order by {second} descending, {keys}"),
            _ => String::new(),
        };
        let output = match self.rng.u32(..8) {
            0..=2 => format!("concat($k, ':', {first})"),
            3 | 4 => format!("<g k=\"{{{keys}}}\">{{{first}, {second}}}</g>"),
            5 => format!("({keys}, $x[1]/{})", self.pick(p.fields()).path),
            _ => format!("({keys}, {first})"),
        };
        self.finished(format!("{clauses} return {output}"))
    }

    fn sorting(&mut self, p: &Path) -> String {
        let order = if self.chance(85) { self.order_by(&shape::of("$x", p.fields())) } else { String::new() };
        let items = format!("for $x in {p} {order} return {}", self.output("$x", p));
        if self.chance(65) { self.limited(&items) } else { items }
    }
}
