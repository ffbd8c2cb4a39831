//! A plan as the nodes that clients get, and as text.

use std::fmt;

use prost::Message;
use xweir_proto::v1::{self, plan_node::Role};
use xweir_query::Plan;

/// The nodes travel in one message, beside an answer's items or a plan's text.
const MOST_BYTES: usize = 1 << 20;

/// Each node comes before its children, which are one level deeper.
#[derive(Default)]
pub struct PlanTree(Vec<v1::PlanNode>);

impl PlanTree {
    pub fn add(&mut self, depth: usize, role: Role, text: impl Into<String>) -> &mut v1::PlanNode {
        self.0.push_mut(v1::PlanNode {
            role: role.into(),
            depth: depth as u32,
            text: text.into(),
            ..Default::default()
        })
    }

    /// Adds all of another tree, so many levels deeper.
    pub fn add_tree(&mut self, depth: usize, other: PlanTree) {
        self.0.extend(other.0.into_iter().map(|node| v1::PlanNode { depth: node.depth + depth as u32, ..node }));
    }

    /// Writes names with the prefixes of the query.
    pub fn shorten_names(&mut self, plan: &Plan) {
        for node in self.0.iter_mut().filter(|node| node.role() != Role::Statement) {
            node.text = plan.with_prefixes(&node.text);
        }
    }

    pub fn into_nodes(mut self) -> Vec<v1::PlanNode> {
        let mut bytes = 0;
        let is_too_much = |node: &v1::PlanNode| {
            bytes += node.encoded_len();
            bytes > MOST_BYTES
        };
        if let Some(first_left_out) = self.0.iter().position(is_too_much) {
            self.0.truncate(first_left_out);
            self.add(0, Role::Remark, "the rest of the plan is left out, since it is too large");
        }
        self.0
    }
}

impl fmt::Display for PlanTree {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for node in &self.0 {
            let mut text = match node.role() {
                Role::Section => format!("{}:", node.text),
                Role::View => format!("view {} {}", node.name, node.text),
                Role::Source => format!("source {} {}", node.name, node.text),
                Role::Operator | Role::Read | Role::Statement | Role::Remark => node.text.clone(),
            };
            if !node.figures.is_empty() {
                text += &format!("  [{}]", node.figures);
            }
            if node.depth == 0 {
                writeln!(f)?;
            }
            text.lines().try_for_each(|line| writeln!(f, "{}{line}", "  ".repeat(node.depth as usize)))?;
        }
        Ok(())
    }
}
