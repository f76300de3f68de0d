package httpproto

import (
	"bytes"
	"cmp"
	"io"
	"maps"
	"mime"
	"mime/multipart"
	"net/textproto"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// MaxUploadParts bounds the fields and files of a form, and so the files that one call holds open.
const MaxUploadParts = 256

// Upload is a body that the broker builds: one file, or else a multipart form.
type Upload struct {
	Path   string
	Fields map[string]string
	Files  []FormFile
}

// FormFile is a file in a form.
type FormFile struct {
	Field string `json:"field"`
	Path  string `json:"path"`
}

func (f *flight) openUpload() (err error) {
	switch u := f.call.Upload; {
	case u == nil:
	case u.Path != "":
		f.call.Body, f.call.Length, err = f.openFile(u.Path)
	default:
		var contentType string
		f.call.Body, f.call.Length, contentType, err = u.Form(f.openFile)
		f.call.Header.Set("Content-Type", contentType)
	}
	return err
}

func (f *flight) openFile(path string) (io.Reader, int64, error) {
	file, size, err := f.broker.Files.open(f.pass.Grant, path)
	if err != nil {
		return nil, 0, err
	}
	f.closers, f.files = append(f.closers, file), append(f.files, grant.Redact(filepath.Clean(file.Name())))
	return io.LimitReader(file, size), size, nil
}

// Form returns the multipart body, which streams its files and yet has a known length.
func (u *Upload) Form(open func(path string) (io.Reader, int64, error)) (body io.Reader, length int64, contentType string, err error) {
	if len(u.Fields)+len(u.Files) > MaxUploadParts {
		return nil, 0, "", fault.New(fault.TooLarge, "the form has more than %d fields and files", MaxUploadParts).Try("send it in several calls")
	}
	names := slices.Sorted(maps.Keys(u.Fields))
	all := slices.Clone(names)
	for _, file := range u.Files {
		all = append(all, file.Field, file.Path)
	}
	if slices.ContainsFunc(all, func(name string) bool { return name == "" || strings.ContainsFunc(name, unicode.IsControl) }) {
		return nil, 0, "", fault.Invalid("a form field's name or a file's path is empty or has a control character").Try(`give each file as {"field": …, "path": …}`)
	}
	// Writes to a buffer cannot fail.
	var text bytes.Buffer
	var pieces []io.Reader
	cut := func() {
		pieces, length = append(pieces, bytes.NewReader(text.Bytes())), length+int64(text.Len())
		text = bytes.Buffer{}
	}
	form := multipart.NewWriter(&text)
	for _, name := range names {
		_ = form.WriteField(name, u.Fields[name])
	}
	for _, file := range u.Files {
		content, size, err := open(file.Path)
		if err != nil {
			return nil, 0, "", err
		}
		_, _ = form.CreatePart(textproto.MIMEHeader{
			"Content-Disposition": {multipart.FileContentDisposition(file.Field, filepath.Base(file.Path))},
			"Content-Type":        {cmp.Or(mime.TypeByExtension(filepath.Ext(file.Path)), "application/octet-stream")},
		})
		cut()
		pieces, length = append(pieces, content), length+size
	}
	_ = form.Close()
	cut()
	return io.MultiReader(pieces...), length, form.FormDataContentType(), nil
}
