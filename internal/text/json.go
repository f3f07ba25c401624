package text

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
)

// WrongType says what to write in a JSON field that was given another type.
func WrongType(e *json.UnmarshalTypeError) string {
	name := e.Field[strings.LastIndex(e.Field, ".")+1:] // less the name of an embedded type
	t := e.Type
	for t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	want := "an object in { }"
	switch zero := reflect.Zero(t); {
	case zero.CanInt() || zero.CanUint():
		want = "a whole number without quotation marks, such as 3"
		if given, ok := strings.CutPrefix(e.Value, "number "); ok && !strings.ContainsAny(given, ".eE") {
			return fmt.Sprintf("the field %q cannot be %.30s, which is out of its range", name, given)
		}
	case zero.CanFloat():
		want = "a number without quotation marks"
	case t.Kind() == reflect.Bool:
		want = "true or false, without quotation marks"
	case t.Kind() == reflect.String:
		want = "text in double quotation marks"
	case t.Kind() == reflect.Slice && t.Elem().Kind() == reflect.Uint8:
		want = "base64 in double quotation marks"
	case t.Kind() == reflect.Slice:
		want = "a list in [ ]"
	}
	return fmt.Sprintf("the field %q cannot be the %.40s given; it must be %s", name, e.Value, want)
}
