package route

import "encoding/json"

// A shape describes a body. It is usually a value of the Go type that the handler reads or writes, so a new field of that type
// appears in the document by itself. The types below describe the bodies that have no Go type.
type (
	// Fields is a JSON object of shapes. A name that ends in "?" may be missing, and the name "*" allows any other fields.
	Fields map[string]any
	// OneOf is any one of several shapes.
	OneOf []any
	// List is a JSON array of one shape.
	List struct{ Of any }
	// Named gives a shape a name of its own among the document's schemas.
	Named struct {
		Name  string
		Shape any
	}
	// Media is a body that is not, or not only, JSON. It gives a shape, or nil, for each media type.
	Media map[string]any

	needing struct {
		shape  any
		fields []string
	}
)

// Needing marks the fields that a request must have, which its Go type does not tell.
func Needing(shape any, fields ...string) any { return needing{shape, fields} }

// FormOf is the body of an HTML form with the given fields.
func FormOf(fields Fields) Media { return Media{"application/x-www-form-urlencoded": fields} }

const jsonType = "application/json"

// The shapes that many routes share.
var (
	AnyJSON   = json.RawMessage{}
	AnyObject = Fields{"*": true}
	AnyBody   = Media{"*/*": nil}
	AnyForm   = FormOf(AnyObject)
	HTML      = Media{"text/html": nil}
	KeySet    = Named{"KeySet", Fields{"keys": List{Fields{"kty": "", "kid": "", "*": true}}}}
)
