//! Runs a case and judges its assertions.

use std::cell::OnceCell;
use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};
use xweir_query::plan::Op;
use xweir_query::value::Items;
use xweir_query::{Caller, Query, rules, string_literal};
use xweir_xml::{Kind, NodeId, Origin, Segment, chars};

use crate::catalog::{Case, Element};
use crate::environment::Environment;

type Outcome = xweir_query::Result<Arc<Items>>;

struct Trial {
    environment: Environment,
    /// Before the query's output options are applied.
    value: Outcome,
    serialized: OnceCell<xweir_query::Result<String>>,
}

pub fn judge(case: &Case) -> Result<()> {
    let environment = Environment::of(case)?;
    let trial = Trial { value: run(&environment, false).0, environment, serialized: OnceCell::new() };
    trial.check(&case.expected).map_err(|why| anyhow!("{why:.300}\n    got {:.300}", trial.describe()))
}

/// Also says whether the query has output options.
fn run(environment: &Environment, with_output: bool) -> (Outcome, bool) {
    let (mut items, mut has_output) = (Items::default(), false);
    let outcome = environment.query.plain_plan().and_then(|mut plan| {
        has_output = matches!(plan.body.op, Op::Call(function) if function.name == "xweir:output");
        if has_output && !with_output {
            plan.body = plan.body.args.swap_remove(0);
        }
        rules::bring_to_normal_form(&mut plan, None);
        rules::choose_operators(&mut plan);
        xweir_query::execute(&plan, environment, None, &mut |item| {
            items.push(item);
            items.account()
        })
    });
    (outcome.map(|()| Arc::new(items)), has_output)
}

impl Trial {
    fn describe(&self) -> String {
        match (self.serialized.get(), &self.value) {
            (Some(Err(error)), _) | (_, Err(error)) => error.to_string(),
            (Some(Ok(text)), _) => text.clone(),
            (_, Ok(items)) => (0..items.count().min(50)).fold(String::new(), |mut out, at| {
                items.get(at).write(&mut out);
                out + "|"
            }),
        }
    }

    /// The string value of `expression`, which sees the value as `$result`.
    fn evaluate(&self, expression: &str) -> xweir_query::Result<String> {
        let value = self.value.clone()?;
        let text =
            format!("{} declare function local:check($result) {{ {expression} }}; ()", self.environment.namespaces);
        let mut argument = Items::default();
        (0..value.count()).for_each(|at| argument.push(value.get(at)));
        let result = Caller::new(&Query::new(&text).plain_plan()?, &self.environment).call(0, vec![argument])?;
        Ok(result.row(0).map(|item| item.text()).collect())
    }

    fn holds(&self, condition: &str) -> Result<()> {
        ensure!(self.evaluate(&format!("boolean(({condition}))"))? == "true", "expected {condition}");
        Ok(())
    }

    fn serialized(&self) -> &xweir_query::Result<String> {
        self.serialized.get_or_init(|| match run(&self.environment, true) {
            (outcome, true) => outcome.map(|items| items.get(0).text().into()),
            (_, false) => self.evaluate("serialize($result)"),
        })
    }

    fn check(&self, assertion: &Element) -> Result<()> {
        let text = assertion.text()?;
        // Assertions are XPath, where `&` and a carriage return in a literal stand for themselves.
        let xpath = text.replace('&', "&amp;").replace('\r', "&#13;");
        let is_on = |flag| assertion.get(flag).is_some_and(|it| it == "true" || it == "1");
        let has_code = |error: Option<&xweir_query::Error>| {
            let code = assertion.get("code").unwrap_or_default();
            let local = |code: &str| code.rsplit(['}', ':']).next().map(str::to_owned);
            ensure!(
                error.is_some_and(|it| code == "*" || local(it.code()) == local(&code)),
                "expected the error {code}"
            );
            Ok(())
        };
        match assertion.name() {
            "all-of" => assertion.children().try_for_each(|it| self.check(&it)),
            "any-of" => {
                let failures = assertion.children().map(|it| self.check(&it).err().map(|why| why.to_string()));
                failures.collect::<Option<Vec<_>>>().map_or(Ok(()), |all| bail!("{}", all.join(", or ")))
            }
            "not" => {
                ensure!(
                    self.value.is_ok() && assertion.children().all(|it| self.check(&it).is_err()),
                    "expected the opposite"
                );
                Ok(())
            }
            "error" if assertion.get("code").is_some_and(|code| code.starts_with("SE")) => {
                has_code(self.serialized().as_ref().err())
            }
            "error" => has_code(self.value.as_ref().err()),
            "assert-serialization-error" => has_code(self.serialized().as_ref().err()),
            "assert" => self.holds(&xpath),
            "assert-true" => self.holds("$result instance of xs:boolean and $result"),
            "assert-false" => self.holds("$result instance of xs:boolean and not($result)"),
            "assert-empty" => self.holds("empty($result)"),
            "assert-count" => self.holds(&format!("count($result) eq {text}")),
            "assert-type" => self.holds(&format!("$result instance of {text}")),
            // Untyped values take the other side's type, and NaN equals itself.
            "assert-eq" => {
                self.holds(&format!("count($result) eq 1 and (deep-equal($result, ({xpath})) or $result = ({xpath}))"))
            }
            "assert-deep-eq" => self.holds(&format!("deep-equal($result, ({xpath}))")),
            "assert-permutation" => self.holds(&format!(
                "let $all := ({xpath}) return count($all) eq count($result) and
                (every $one in $all satisfies count($all[deep-equal(., $one)]) eq count($result[deep-equal(., $one)]))"
            )),
            "assert-string-value" => {
                let found = self.evaluate("string-join($result ! string(.), ' ')")?;
                let same = if is_on("normalize-space") {
                    chars::collapse(&found) == chars::collapse(&text)
                } else {
                    found == text
                };
                ensure!(same, "expected the text {text}");
                Ok(())
            }
            "assert-xml" => {
                let [found, expected] = [&self.evaluate("serialize($result)")?, &text].map(|xml| fragment(xml));
                let outline = |segment: Segment| outline(&segment, 1, !is_on("ignore-prefixes"));
                ensure!(outline(found?) == outline(expected?), "expected the XML {text}");
                Ok(())
            }
            "serialization-matches" => {
                let flags = assertion.get("flags").unwrap_or_default();
                let arguments = [&self.serialized().clone()?, &text, &flags].map(|it| string_literal(it)).join(", ");
                self.holds(&format!("matches({arguments})")).map_err(|_| anyhow!("expected output like {text}"))
            }
            other => bail!("the runner cannot judge {other}"),
        }
    }
}

/// Node 1 is an element around it.
fn fragment(xml: &str) -> Result<Segment> {
    let declared = xml.trim_start_matches('\u{FEFF}').strip_prefix("<?xml ").and_then(|rest| rest.split_once("?>"));
    // The suite lays out its expected XML with line breaks at the end.
    let laid_out = xml.trim_end_matches(chars::is_space);
    let is_layout = laid_out.ends_with('>') && xml[laid_out.len()..].contains('\n');
    let content = declared.map_or(if is_layout { laid_out } else { xml }, |(_, rest)| rest.trim());
    Ok(xweir_xml::read(format!("<all>{content}</all>").as_bytes(), Origin::Constructed)?)
}

/// Equal for nodes whose canonical XML is.
fn outline(segment: &Segment, node: NodeId, with_prefixes: bool) -> String {
    let (kind, name) = (segment.kind(node), segment.name(node));
    let head = format!("{kind:?} {} {} {}", if with_prefixes { &name.prefix } else { "" }, name.uri, name.local);
    if kind != Kind::Element {
        return format!("({head} {:?})", segment.value(node));
    }
    let mut unordered: Vec<String> = segment.attributes(node).map(|it| outline(segment, it, with_prefixes)).collect();
    unordered
        .extend(segment.namespaces(node).filter(|it| with_prefixes && !it.1.is_empty()).map(|it| format!("{it:?}")));
    unordered.sort();
    let children: String = segment.children(node).map(|it| outline(segment, it, with_prefixes)).collect();
    format!("({head} {} {children})", unordered.concat())
}

#[cfg(test)]
mod tests {
    /// Each assertion, with a query that meets it and one that does not.
    const CASES: [(&str, &str, &str); 18] = [
        ("<assert>$result = 1</assert>", "1", "2"),
        ("<assert-true/>", "true()", "'true'"),
        ("<assert-false/>", "false()", "()"),
        ("<assert-empty/>", "()", "''"),
        ("<assert-count>2</assert-count>", "1, 2", "[1, 2]"),
        ("<assert-type>xs:integer</assert-type>", "1", "1.5"),
        ("<assert-eq>1</assert-eq>", "1.0", "1, 1"),
        ("<assert-deep-eq>1, 2</assert-deep-eq>", "1, 2", "2, 1"),
        ("<assert-permutation>1, 2, 2</assert-permutation>", "2, 1, 2", "1, 1, 2"),
        ("<assert-string-value>a b</assert-string-value>", "'a', 'b'", "'ab'"),
        ("<assert-xml>&lt;a b='1' c='2'/></assert-xml>", "<a c='2' b='1'/>", "<a b='1' c='2'>x</a>"),
        ("<serialization-matches>^1 2$</serialization-matches>", "1, 2", "12"),
        ("<assert-serialization-error code='SENR0001'/>", "attribute a {}", "1"),
        ("<error code='FOAR0001'/>", "1 div 0", "error()"),
        ("<not><assert-empty/></not>", "1", "error()"),
        ("<all-of><assert-count>1</assert-count><assert-true/></all-of>", "true()", "1"),
        ("<any-of><assert-empty/><assert-true/></any-of>", "true()", "1"),
        ("<any-of><assert-empty/><assert-unknown/></any-of>", "()", "1"),
    ];

    #[test]
    fn each_assertion_can_pass_and_fail() {
        let case = |assertion, query| {
            format!("<test-case name='c'><test><![CDATA[{query}]]></test><result>{assertion}</result></test-case>")
        };
        let cases = CASES.map(|(assertion, meets, misses)| case(assertion, meets) + &case(assertion, misses));
        let suite = tempfile::tempdir().unwrap();
        std::fs::write(suite.path().join("catalog.xml"), "<catalog><test-set file='s.xml'/></catalog>").unwrap();
        std::fs::write(suite.path().join("s.xml"), format!("<test-set name='s'>{}</test-set>", cases.concat()))
            .unwrap();
        let verdicts = crate::on_all_cores(&crate::catalog::cases(suite.path()).unwrap(), &super::judge).unwrap();
        assert_eq!(verdicts.len(), 2 * CASES.len());
        for (pair, (assertion, ..)) in verdicts.chunks(2).zip(CASES) {
            assert!(pair[0].is_ok() && pair[1].is_err(), "{assertion}: {pair:?}");
        }
    }
}
