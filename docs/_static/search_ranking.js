// Ranks the search's results: a researcher wants the command before the formula.
var Scorer = {
  score([page, title, anchor, description, score]) {
    const guides = ["bids", "noise", "bad-data", "trials", "group", "designs", "permutations", "regions"];
    if (page !== "recipes" && !guides.includes(page)) return score;
    const matchesHeading = anchor !== "";
    return score + (page === "recipes" ? 12 : 10) + (matchesHeading ? 30 : 0);
  },

  // Sphinx asks for these weights too: of a match in a Python name, a heading, and the text.
  objNameMatch: 30,
  objPartialMatch: 4,
  objPrio: { 0: 10, 1: 5, 2: 0 },
  objPrioDefault: 0,
  title: 12,
  partialTitle: 6,
  term: 6,
  partialTerm: 2,
};
