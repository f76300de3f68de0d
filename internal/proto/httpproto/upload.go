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
	"github.com/keyvalet/keyvalet/internal/gate/share"
)

// MaxUploadParts bounds the fields and files of a form, and so the files that one call keeps open.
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

// attach only notes the upload. Its files are opened once the gate has found that the grant covers the call.
func (u *Upload) attach(f *flight) { f.upload = u }

func (f *flight) openUpload() (err error) {
	switch u := f.upload; {
	case u == nil:
	case u.Path != "":
		f.body, f.length, err = f.openFile(u.Path)
	default:
		var contentType string
		f.body, f.length, contentType, err = u.Form(f.openFile)
		f.call.Header.Set("Content-Type", contentType)
	}
	f.upload = nil
	return err
}

func (f *flight) openFile(path string) (io.Reader, int64, error) {
	// An open file takes a descriptor, as a connection does.
	if err := f.ticket.Share.Take(share.Amount{Connections: 1}); err != nil {
		return nil, 0, err
	}
	file, size, err := f.broker.Files.open(f.ticket.Principal.Grant, path)
	if err != nil {
		return nil, 0, err
	}
	f.ticket.CloseAtEnd(file)
	f.action.Files = append(f.action.Files, filepath.Clean(file.Name()))
	return io.LimitReader(file, size), size, nil
}

// Form returns the multipart body. It streams its files, and its length is known all the same.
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
	// The form's text is written to a buffer, which cannot fail. At each file the text so far is cut off as one piece of the body.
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
