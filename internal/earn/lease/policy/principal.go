package policy

import (
	"slices"
	"strings"
)

// The values that each field may have. Sensitivities, levels and kinds of authority are listed from the lowest to the highest.
var (
	Sensitivities  = []string{"LOW", "MEDIUM", High}
	Levels         = []string{"VIEWER", "EDITOR", "MANAGER", "OWNER"}
	AuthorityKinds = []string{"APPROVER", "CUSTODIAN", "OWNER"}
	PrincipalTypes = []string{"USER", "GROUP", "ROLE", "EMAIL"}
)

// High is the sensitivity that needs a higher authority.
const High = "HIGH"

// Person is what the rules know of someone.
type Person struct {
	ID     string   `json:"id"`
	Email  string   `json:"email"`
	Role   string   `json:"role"`
	Groups []string `json:"groups"`
}

// Principal names people.
type Principal struct {
	Type  string `json:"type"`
	Value string `json:"value"`
}

// Names reports whether the principal covers a person.
func (p Principal) Names(who Person) bool {
	switch p.Type {
	case "USER":
		return p.Value == who.ID
	case "GROUP":
		return slices.Contains(who.Groups, p.Value)
	case "ROLE":
		return p.Value == who.Role
	}
	return p.Type == "EMAIL" && p.Value == strings.ToLower(who.Email)
}

// Permission gives people a level in a folder.
type Permission struct {
	Principal Principal `json:"principal"`
	Level     string    `json:"level"`
}

// LevelOf returns a person's highest level, or "".
func LevelOf(permissions []Permission, who Person) (level string) {
	for _, p := range permissions {
		if p.Principal.Names(who) && slices.Index(Levels, p.Level) > slices.Index(Levels, level) {
			level = p.Level
		}
	}
	return level
}
