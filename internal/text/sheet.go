package text

import "regexp"

// formula matches where a spreadsheet might see one begin: at the start of a cell,
// or after a semicolon, at which many locales split cells.
var formula = regexp.MustCompile(`(^|;)([\s\pZ"]*[=+\-@＝＋－＠])`)

// SheetCell returns Safe(cell), changed so that a spreadsheet that reads it from CSV runs none of it as a formula.
func SheetCell(cell string) string { return formula.ReplaceAllString(Safe(cell), "$1'$2") }
