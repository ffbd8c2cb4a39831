//! `<!ELEMENT ..>`. Nothing is validated, so only the syntax counts.

use super::input::Parser;

impl Parser<'_, '_> {
    pub fn element(&mut self) -> Result<(), String> {
        self.qname()?;
        self.needed_space()?;
        if !self.eat("(") {
            return self.token("EMPTY, ANY or `(`", |word| matches!(word, "EMPTY" | "ANY")).map(drop);
        }
        self.space()?;
        if self.eat("#PCDATA") { self.mixed() } else { self.children() }
    }

    fn mixed(&mut self) -> Result<(), String> {
        let mut has_names = false;
        self.space()?;
        while self.eat("|") {
            self.space()?;
            self.qname()?;
            self.space()?;
            has_names = true;
        }
        if self.eat(")*") { Ok(()) } else { self.expect(if has_names { ")*" } else { ")" }) }
    }

    /// A loop, so that groups can nest to any depth.
    fn children(&mut self) -> Result<(), String> {
        // The separator of each open group, once it has shown one.
        let mut groups: Vec<Option<&str>> = vec![None];
        loop {
            self.space()?;
            if self.eat("(") {
                groups.push(None);
                continue;
            }
            self.qname()?;
            loop {
                ["?", "*", "+"].into_iter().find(|count| self.eat(count));
                let Some(separator) = groups.last_mut() else { return Ok(()) };
                self.space()?;
                if self.eat(")") {
                    groups.pop();
                    continue;
                }
                let allowed = |mark: &&str| separator.is_none_or(|earlier| earlier == *mark);
                match ["|", ","].into_iter().filter(allowed).find(|mark| self.eat(mark)) {
                    Some(mark) => *separator = Some(mark),
                    None => return self.expected(&format!("`{}` or `)`", separator.unwrap_or("|`, `,"))),
                }
                break;
            }
        }
    }
}
